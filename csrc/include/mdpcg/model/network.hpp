// The time-layered network of a game: its dynamics and its initial mass, without costs.
#pragma once

#include <algorithm>
#include <cmath>
#include <memory>

#include "mdpcg/model/topology.hpp"

namespace mdpcg {

// Immutable once built, so any number of threads may share one. It keeps no view of its input.
class Network {
  public:
    // Both throw std::invalid_argument for malformed input, and for mass with no allowed way on.
    explicit Network(const Dynamics& given) : topology_(std::make_shared<Topology>(given)) {
        place_players(given.initial, given.forbidden);
    }

    // Shares the transitions of `base`, which need not outlive it.
    Network(const Network& base, View<double> initial, View<std::uint8_t> forbidden)
        : topology_(base.topology_) {
        if (!admits(forbidden)) {
            detail::refuse("forbidden allows a pair that this network was built without. Build a ",
                           "new one from its dynamics.");
        }
        place_players(initial, forbidden);
    }

    bool admits(View<std::uint8_t> forbidden) const { return topology_->admits(forbidden); }

    Index horizon() const { return topology_->horizon; }
    Index states() const { return detail::length(layout().row_of_state); }
    Index pairs() const { return topology_->pairs(); }
    Index rows() const { return horizon() * layout().rows(); }
    Index slots() const { return horizon() * layout().slots(); }
    double mass() const { return mass_; }
    // What each live slot holds, if all hold the same.
    double typical_flow() const {
        return mass_ * static_cast<double>(horizon()) / static_cast<double>(live_slots_);
    }
    const Layout& layout() const { return topology_->layout; }
    const Links* links(Index stage) const { return topology_->links(stage); }
    const Vector& initial() const { return initial_; }
    Index state_of(Index pair) const { return topology_->state_of_pair[pair]; }
    Index row_of(Index stage, Index state) const {
        return stage * layout().rows() + layout().row_of_state[state];
    }
    // -1 if the pair is forbidden at every stage.
    Index slot_of(Index stage, Index pair) const {
        const Index slot = layout().slot_of_pair[pair];
        return slot < 0 ? -1 : stage * layout().slots() + slot;
    }
    bool forbidden(Index stage, Index pair) const {
        return topology_->is_forbidden(forbidden_, stage, pair);
    }

    // By slot. Positive for a *live* slot: a bound on the flow that any policy can put there. Zero
    // where nobody can get to. Negative for a *closed* slot: padding, a forbidden action, or one
    // that may lead to a state with no open action.
    const Vector& room() const { return room_; }

    // Copies an array by pair into the open slots of `by_slot`, and clears the closed ones. Throws
    // if it has another size, or if an open pair's value is under `low` or is not finite.
    void pack(const char* name, View<double> by_pair, double low, Vector& by_slot) const {
        detail::require_size(name, by_pair.size, horizon() * pairs());
        const double* room = room_.data();
        double* out = by_slot.data();
        for (Index first = 0, width = pairs(); first < by_pair.size; first += width) {
            for (const Index pair : layout().pair_of_slot) {
                const double value = *out++ = *room++ < 0 ? 0.0 : by_pair[first + pair];
                detail::require_within(name, first + pair, value, low, kLargestValue);
            }
        }
    }

    // The reverse of `pack`. Closed pairs get the value `closed`.
    void unpack(const double* by_slot, double closed, double* by_pair) const {
        for (Index first = 0, end = slots(); first < end; first += layout().slots()) {
            for (const Index slot : layout().slot_of_pair) {
                *by_pair++ = slot < 0 || room_[first + slot] < 0 ? closed : by_slot[first + slot];
            }
        }
    }

  private:
    void place_players(View<double> initial, View<std::uint8_t> forbidden) {
        detail::require_size("initial", initial.size, states());
        forbidden_.assign(forbidden.begin(), forbidden.end());
        initial_.assign(layout().rows(), 0.0);
        for (Index state = 0; state < states(); ++state) {
            detail::require_within("initial", state, initial[state], 0, kLargestValue);
            initial_[row_of(0, state)] = initial[state];
            mass_ += initial[state];
        }
        if (mass_ < 1 / kLargestValue) detail::refuse("initial holds no mass.");
        const std::vector<char> open = close_dead_ends();
        for (Index state = 0; state < states(); ++state) {
            if (initial[state] == 0 || open[row_of(0, state)]) continue;
            detail::refuse("initial[", state, "] is ", initial[state],
                           ", but under every policy some mass from state ", state,
                           " meets a state with no allowed action. Allow an action there, or "
                           "start no mass here.");
        }
        bound_masses();
    }

    // Returns which rows of the first stage have an open slot.
    std::vector<char> close_dead_ends() {
        room_.resize(slots());
        std::vector<char> open(layout().rows(), true);
        for (Index stage = horizon() - 1; stage >= 0; --stage) {
            interruption_point();
            double* room = room_.data() + stage * layout().slots();
            for (Index slot = 0; slot < layout().slots(); ++slot) {
                const Index pair = layout().pair_of_slot[slot];
                room[slot] = pair < 0 || forbidden(stage, pair) ? -1 : 0;
            }
            if (std::count(open.begin(), open.begin() + states(), false) > 0) {
                links(stage)->each(layout(), [&](Index slot, Index target, double weight) {
                    if (weight > 0 && !open[target]) room[slot] = -1;
                });
            }
            std::fill(open.begin(), open.end(), false);
            layout().each([&](Index row, Index slot) { open[row] |= room[slot] == 0; });
        }
        return open;
    }

    void bound_masses() {
        // Products of small probabilities must not underflow, or a state would seem out of reach.
        constexpr double kLeastShare = 1e-60, kBoostedMass = 1e90;
        const double least = kLeastShare * mass_, boost = kBoostedMass / mass_;
        Vector bound = initial_, sent(layout().slots());
        for (Index stage = 0; stage < horizon(); ++stage) {
            interruption_point();
            double* room = room_.data() + stage * layout().slots();
            layout().each([&](Index row, Index slot) {
                const bool live = room[slot] == 0 && bound[row] > 0;
                if (live) room[slot] = std::clamp(bound[row], least, mass_);
                sent[slot] = live ? boost * room[slot] : 0;
                live_slots_ += live;
            });
            if (stage + 1 == horizon()) return;
            std::fill(bound.begin(), bound.end(), 0.0);
            links(stage)->each(layout(), [to = bound.data(), from = sent.data()](
                                             Index slot, Index target, double weight) {
                to[target] += weight * from[slot];
            });
            for (double& most : bound) most = most > 0 ? std::max(most / boost, least) : 0.0;
        }
    }

    std::shared_ptr<const Topology> topology_;
    std::vector<std::uint8_t> forbidden_;
    Vector initial_, room_;
    double mass_ = 0;
    Index live_slots_ = 0;
};

}  // namespace mdpcg
