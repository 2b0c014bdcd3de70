// A game's dynamics in the order that the kernels read them, without players or costs.
#pragma once

#include <algorithm>
#include <cmath>
#include <numeric>

#include "mdpcg/model/links.hpp"

namespace mdpcg {

// Arrays "by pair" run [stage][pair] and arrays "by state" run [stage][state], in the caller's
// order. Arrays "by slot" and "by row" are their counterparts in the order of `Layout`.
struct Dynamics {
    Index horizon = 0;
    View<std::int32_t> state_of_pair;
    // Pairs x states: one for all stages, or horizon - 1. An allowed pair's row sums to 1.
    std::vector<SparseRows> transitions;
    View<double> initial;          // one entry a state
    View<std::uint8_t> forbidden;  // by pair; may be empty
    View<double> arrivals{};       // by state: mass that enters on top of `initial`; may be empty
    // If positive, the game is stationary. It then has one stage, whose transitions lead back to
    // it. Each step all but this share of the players leave, and as many enter, spread like
    // `initial`. At 1 nobody leaves, and `initial` gives only the mass of each population.
    double discount = 0;
    // In a stationary game: numbers from 0 for sets of states that no move joins. Empty for one
    // set.
    View<std::int32_t> population_of_state{};
};

namespace detail {
[[noreturn]] inline void refuse_dead_end(const char* name, Index index, double mass, Index state) {
    refuse(name, "[", index, "] is ", mass, ", but under every policy some mass from state ", state,
           " meets a state with no allowed action. Allow an action there, or start no mass here.");
}
}  // namespace detail

// The costly part of a network, which all that are derived from it share.
class Topology {
  public:
    static constexpr Index kMostSlots = 400'000'000;

    explicit Topology(const Dynamics& given)
        : horizon(given.horizon),
          state_of_pair(given.state_of_pair.begin(), given.state_of_pair.end()) {
        check(given);
        layout =
            Layout(given.initial.size, state_of_pair, reach_of_pairs(given), kMostSlots / horizon);
        given.discount > 0 ? check_sums(given, 0, leaky_pairs(given.transitions[0]))
                           : store_links(given);
    }

    Index horizon;
    std::vector<std::int32_t> state_of_pair;
    Layout layout;

    Index pairs() const { return detail::length(state_of_pair); }

    // The transitions out of a stage, or null for the last.
    const Links* links(Index stage) const {
        return stage + 1 < horizon ? &moves_[moves_of_stage_[stage]].links : nullptr;
    }

    // Whether it holds every pair that `forbidden` allows. It lacks those that were forbidden at
    // every stage, and those whose rows do not sum to 1.
    bool admits(View<std::uint8_t> forbidden) const {
        if (forbidden.size > 0)
            detail::require_size("forbidden", forbidden.size, horizon * pairs());
        for (Index pair = 0; pair < pairs(); ++pair) {
            if (layout.slot_of_pair[pair] < 0 && !always_forbidden(forbidden, pair)) return false;
        }
        for (Index stage = 0; stage + 1 < horizon; ++stage) {
            for (const Index pair : moves_[moves_of_stage_[stage]].leaky) {
                if (!is_forbidden(forbidden, stage, pair)) return false;
            }
        }
        return true;
    }

    bool is_forbidden(View<std::uint8_t> forbidden, Index stage, Index pair) const {
        return forbidden.size > 0 && forbidden[stage * pairs() + pair];
    }

  private:
    static constexpr double kSumTolerance = 1e-9;

    struct Moves {
        Links links;
        std::vector<Index> leaky;  // the pairs whose rows do not sum to 1
    };

    void check(const Dynamics& given) const {
        const Index states = given.initial.size, count = detail::length(given.transitions);
        if (horizon < 1 || states < 1 || pairs() < 1 ||
            std::max(states + kLanes, pairs()) > kMostSlots / horizon) {
            detail::refuse("A network needs a stage, a state and a pair, and at most ", kMostSlots,
                           " states or pairs over all stages.");
        }
        if (given.discount != 0 && !(given.discount > 0 && given.discount <= 1))
            detail::refuse("discount is ", given.discount, ", but must lie in (0, 1].");
        if (given.discount > 0 && (horizon != 1 || count != 1 || given.arrivals.size > 0)) {
            detail::refuse("A stationary game needs a horizon of 1, one matrix of transitions and ",
                           "no arrivals. Its players enter through initial.");
        }
        if (given.population_of_state.size != 0)
            detail::require_size("population_of_state", given.population_of_state.size, states);
        if (count != 1) detail::require_size("transitions", count, horizon - 1);
        if (given.forbidden.size != 0) {
            detail::require_size("forbidden", given.forbidden.size, horizon * pairs());
        }
        for (Index pair = 0; pair < pairs(); ++pair) {
            detail::require_within("states", pair, state_of_pair[pair], 0, states - 1.0);
        }
        for (const SparseRows& matrix : given.transitions) {
            interruption_point();
            matrix.check("transitions", pairs(), states, 0, 1 + kSumTolerance);
        }
    }

    bool always_forbidden(View<std::uint8_t> forbidden, Index pair) const {
        Index stage = 0;
        while (stage < horizon && is_forbidden(forbidden, stage, pair)) ++stage;
        return stage == horizon;
    }

    std::vector<Index> reach_of_pairs(const Dynamics& given) const {
        std::vector<Index> reach(pairs());
        for (Index pair = 0; pair < pairs(); ++pair) {
            for (const SparseRows& matrix : given.transitions) reach[pair] += matrix.row(pair).size;
            if (always_forbidden(given.forbidden, pair)) reach[pair] = -1;
        }
        return reach;
    }

    static bool equal_to_rounding(const SparseRows& a, const SparseRows& b) {
        return std::equal(a.starts.begin(), a.starts.end(), b.starts.begin()) &&
               std::equal(a.columns.begin(), a.columns.end(), b.columns.begin()) &&
               std::equal(a.values.begin(), a.values.end(), b.values.begin(),
                          [](double p, double q) { return std::abs(p - q) <= kFewRoundings * p; });
    }

    static double sum_of(SparseRow row) { return std::reduce(row.values, row.values + row.size); }

    // A run of equal stages shares one matrix, which then stays in the cache.
    void store_links(const Dynamics& given) {
        detail::LinkBuilder builder(layout, layout.row_of_state);
        const SparseRows* stored = nullptr;
        for (Index stage = 0; stage + 1 < horizon; ++stage) {
            const SparseRows& matrix = given.transitions[given.transitions.size() == 1 ? 0 : stage];
            if (!stored || (stored != &matrix && !equal_to_rounding(*stored, matrix))) {
                moves_.push_back(moves_of(matrix, builder));
                stored = &matrix;
            }
            moves_of_stage_.push_back(detail::length(moves_) - 1);
            check_sums(given, stage, moves_.back().leaky);
        }
    }

    void check_sums(const Dynamics& given, Index stage, const std::vector<Index>& leaky) const {
        const SparseRows& matrix = given.transitions[given.transitions.size() == 1 ? 0 : stage];
        for (const Index pair : leaky) {
            if (is_forbidden(given.forbidden, stage, pair)) continue;
            detail::refuse("transitions: at stage ", stage, " row ", pair, " misses a sum of 1 by ",
                           std::abs(sum_of(matrix.row(pair)) - 1), ", but may by only ",
                           kSumTolerance, ". Divide it by its sum, or forbid the pair.");
        }
    }

    std::vector<Index> leaky_pairs(const SparseRows& matrix) const {
        std::vector<Index> leaky;
        for (Index pair = 0; pair < pairs(); ++pair) {
            if (std::abs(sum_of(matrix.row(pair)) - 1) > kSumTolerance) leaky.push_back(pair);
        }
        return leaky;
    }

    Moves moves_of(const SparseRows& matrix, detail::LinkBuilder& builder) const {
        interruption_point();
        Moves moves{{}, leaky_pairs(matrix)};
        moves.links = builder.build([&](Index slot) {
            const Index pair = layout.pair_of_slot[slot];
            return pair < 0 ? SparseRow{} : matrix.row(pair);
        });
        return moves;
    }

    std::vector<Moves> moves_;
    std::vector<Index> moves_of_stage_;
};

}  // namespace mdpcg
