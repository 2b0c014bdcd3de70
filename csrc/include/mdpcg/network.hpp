// The time-layered network of a game: its dynamics and its initial mass, without costs.
#pragma once

#include <algorithm>
#include <cmath>

#include "mdpcg/links.hpp"

namespace mdpcg {

// Arrays "by pair" run [stage][pair] and arrays "by state" run [stage][state], in the caller's
// order. Arrays "by slot" and "by row" are their counterparts in the order of `Layout`.
struct Dynamics {
    Index horizon = 0;
    View<std::int32_t> state_of_pair;
    std::vector<SparseRows> transitions;  // pairs x states: one for all stages, or horizon - 1
    View<double> initial;                 // one entry a state
    View<std::uint8_t> forbidden;         // by pair; may be empty
};

// Immutable once built, so any number of threads may share one. It keeps no view of its input.
class Network {
  public:
    static constexpr Index kMostSlots = 400'000'000;

    // Throws std::invalid_argument for malformed input, and for mass with no allowed way on.
    explicit Network(const Dynamics& given)
        : horizon_(given.horizon),
          state_of_pair_(given.state_of_pair.begin(), given.state_of_pair.end()),
          forbidden_(given.forbidden.begin(), given.forbidden.end()) {
        check(given);
        layout_ = Layout(given.initial.size, given.state_of_pair, reach_of_pairs(given),
                         kMostSlots / horizon_);
        store_links(given);
        initial_.assign(layout_.rows(), 0.0);
        for (Index state = 0; state < states(); ++state) {
            initial_[layout_.row_of_state[state]] = given.initial[state];
            mass_ += given.initial[state];
        }
        if (mass_ < 1 / kLargestValue) detail::refuse("initial holds no mass.");
        close_dead_ends(given);
        bound_masses(given);
    }

    Index horizon() const { return horizon_; }
    Index states() const { return detail::length(layout_.row_of_state); }
    Index pairs() const { return detail::length(state_of_pair_); }
    Index rows() const { return horizon_ * layout_.rows(); }
    Index slots() const { return horizon_ * layout_.slots(); }
    double mass() const { return mass_; }
    // What each live slot holds, if all hold the same.
    double typical_flow() const {
        return mass_ * static_cast<double>(horizon_) / static_cast<double>(live_slots_);
    }
    const Layout& layout() const { return layout_; }
    const Vector& initial() const { return initial_; }
    Index state_of(Index pair) const { return state_of_pair_[pair]; }
    Index row_of(Index stage, Index state) const {
        return stage * layout_.rows() + layout_.row_of_state[state];
    }
    // -1 if the pair is forbidden at every stage.
    Index slot_of(Index stage, Index pair) const {
        const Index slot = layout_.slot_of_pair[pair];
        return slot < 0 ? -1 : stage * layout_.slots() + slot;
    }
    bool forbidden(Index stage, Index pair) const {
        return !forbidden_.empty() && forbidden_[stage * pairs() + pair];
    }

    // The transitions out of a stage, or null for the last.
    const Links* links(Index stage) const {
        return stage + 1 < horizon_ ? &links_[links_of_stage_[stage]] : nullptr;
    }

    // By slot. Positive for a *live* slot: a bound on the flow that any policy can put there. Zero
    // where nobody can get to. Negative for a *closed* slot: padding, a forbidden action, or one
    // that may lead to a state with no open action.
    const Vector& room() const { return room_; }

    // Copies an array by pair into the open slots of `by_slot`, and clears the closed ones.
    void pack(const double* by_pair, double* by_slot) const {
        const double* room = room_.data();
        for (Index stage = 0; stage < horizon_; ++stage, by_pair += pairs()) {
            for (const Index pair : layout_.pair_of_slot) {
                *by_slot++ = *room++ < 0 ? 0.0 : by_pair[pair];
            }
        }
    }

    // The reverse of `pack`. Closed pairs get the value `closed`.
    void unpack(const double* by_slot, double closed, double* by_pair) const {
        for (Index first = 0; first < slots(); first += layout_.slots()) {
            for (const Index slot : layout_.slot_of_pair) {
                *by_pair++ = slot < 0 || room_[first + slot] < 0 ? closed : by_slot[first + slot];
            }
        }
    }

  private:
    void check(const Dynamics& given) const {
        const Index states = given.initial.size, count = detail::length(given.transitions);
        if (horizon_ < 1 || states < 1 || pairs() < 1 ||
            std::max(states + kLanes, pairs()) > kMostSlots / horizon_) {
            detail::refuse("A network needs a stage, a state and a pair, and at most ", kMostSlots,
                           " states or pairs over all stages.");
        }
        if (count != 1) detail::require_size("transitions", count, horizon_ - 1);
        if (!forbidden_.empty()) {
            detail::require_size("forbidden", given.forbidden.size, horizon_ * pairs());
        }
        for (Index pair = 0; pair < pairs(); ++pair) {
            detail::require_within("states", pair, state_of_pair_[pair], 0, states - 1.0);
        }
        for (Index state = 0; state < states; ++state) {
            detail::require_within("initial", state, given.initial[state], 0, kLargestValue);
        }
        for (const SparseRows& matrix : given.transitions) {
            matrix.check("transitions", pairs(), states, 0, 1 + 1e-9);
        }
    }

    static const SparseRows& matrix_at(const Dynamics& given, Index stage) {
        return given.transitions[given.transitions.size() == 1 ? 0 : stage];
    }

    std::vector<Index> reach_of_pairs(const Dynamics& given) const {
        std::vector<Index> reach(pairs());
        for (Index pair = 0; pair < pairs(); ++pair) {
            Index stage = 0;
            while (stage < horizon_ && forbidden(stage, pair)) ++stage;
            for (const SparseRows& matrix : given.transitions) reach[pair] += matrix.row(pair).size;
            if (stage == horizon_) reach[pair] = -1;
        }
        return reach;
    }

    static bool equal_to_rounding(const SparseRows& a, const SparseRows& b) {
        return std::equal(a.starts.begin(), a.starts.end(), b.starts.begin()) &&
               std::equal(a.columns.begin(), a.columns.end(), b.columns.begin()) &&
               std::equal(a.values.begin(), a.values.end(), b.values.begin(),
                          [](double p, double q) { return std::abs(p - q) <= 8 * kRounding * p; });
    }

    // A run of equal stages shares one matrix, which then stays in the cache.
    void store_links(const Dynamics& given) {
        detail::LinkBuilder builder(layout_, layout_.row_of_state);
        const SparseRows* stored = nullptr;
        for (Index stage = 0; stage + 1 < horizon_; ++stage) {
            const SparseRows& matrix = matrix_at(given, stage);
            if (!stored || (stored != &matrix && !equal_to_rounding(*stored, matrix))) {
                links_.push_back(builder.build([&](Index slot) {
                    const Index pair = layout_.pair_of_slot[slot];
                    return pair < 0 ? SparseRow{} : matrix.row(pair);
                }));
                stored = &matrix;
            }
            links_of_stage_.push_back(detail::length(links_) - 1);
        }
    }

    void close_dead_ends(const Dynamics& given) {
        room_.assign(slots(), -1.0);
        std::vector<char> open(states()), open_next(states(), true);
        for (Index stage = horizon_ - 1; stage >= 0; --stage) {
            const bool risky = std::count(open_next.begin(), open_next.end(), false) > 0;
            std::fill(open.begin(), open.end(), false);
            for (Index pair = 0; pair < pairs(); ++pair) {
                bool safe = !forbidden(stage, pair);
                const SparseRow row = risky ? matrix_at(given, stage).row(pair) : SparseRow{};
                for (Index k = 0; safe && k < row.size; ++k) {
                    safe = row.values[k] == 0 || open_next[row.columns[k]];
                }
                if (!safe) continue;
                room_[slot_of(stage, pair)] = 0;
                open[state_of(pair)] = true;
            }
            open.swap(open_next);
        }
        for (Index state = 0; state < states(); ++state) {
            if (given.initial[state] == 0 || open_next[state]) continue;
            detail::refuse("initial[", state, "] is ", given.initial[state],
                           ", but under every policy some mass from state ", state,
                           " meets a state with no allowed action. Give that state an action "
                           "with a finite intercept, or start no mass here.");
        }
    }

    void bound_masses(const Dynamics& given) {
        // Products of small probabilities must not underflow, or a state would seem out of reach.
        const double least = 1e-60 * mass_, boost = 1e90 / mass_;
        std::vector<double> bound(given.initial.begin(), given.initial.end()), next(states());
        for (Index stage = 0; stage < horizon_; ++stage) {
            std::fill(next.begin(), next.end(), 0.0);
            for (Index pair = 0; pair < pairs(); ++pair) {
                const Index slot = slot_of(stage, pair);
                if (slot < 0 || room_[slot] < 0 || bound[state_of(pair)] == 0) continue;
                room_[slot] = std::clamp(bound[state_of(pair)], least, mass_);
                ++live_slots_;
                if (stage + 1 == horizon_) continue;
                const SparseRow row = matrix_at(given, stage).row(pair);
                const double sent = boost * room_[slot];
                for (Index k = 0; k < row.size; ++k) next[row.columns[k]] += sent * row.values[k];
            }
            for (Index state = 0; state < states(); ++state) {
                bound[state] = next[state] > 0 ? std::max(next[state] / boost, least) : 0.0;
            }
        }
    }

    Index horizon_;
    std::vector<std::int32_t> state_of_pair_;
    std::vector<std::uint8_t> forbidden_;
    Layout layout_;
    std::vector<Links> links_;
    std::vector<Index> links_of_stage_;
    Vector initial_, room_;
    double mass_ = 0;
    Index live_slots_ = 0;
};

}  // namespace mdpcg
