// What makes a network stationary: its one stage leads back to itself.
#pragma once

#include <algorithm>
#include <numeric>

#include "mdpcg/model/end_components.hpp"
#include "mdpcg/model/topology.hpp"

namespace mdpcg {

// Mass is conserved if  sum_a y[s, a] - discount (P'y)[s] = (1 - discount) initial[s].  As the
// discount nears 1, those rows all but cancel in their sum, and at 1 they lose the total mass. So
// the discount times "the population's total is its mass" is added to the row of one state of each
// population, its *anchor*. That keeps the values as small as the costs. It is folded into the
// links, as a further one of weight -discount.
struct Recurrence {
    struct Population {
        double mass = 0;
        Index anchor = -1;  // a row; -1 if it has no mass
    };

    double discount;
    bool has_passing = false;  // whether some open pair belongs to no end component
    Links links;
    std::vector<Population> populations;
    // By row. Padding has the population -1. Values are comparable within a *component*. Without a
    // discount those are the end components, and a state that all must leave for good has -1.
    std::vector<std::int32_t> population_of, component_of;

    // Also writes what `Network::room` and `Network::entering` give.
    Recurrence(const Topology& topology, const Dynamics& given, double mass, Vector& room,
               Vector& entering)
        : discount(given.discount),
          population_of(topology.layout.rows(), -1),
          component_of(population_of) {
        const Layout& layout = topology.layout;
        const Index states = given.initial.size;
        for (Index state = 0; state < states; ++state) {
            const Index own = population(given, state);
            populations.resize(std::max(detail::length(populations), own + 1));
            populations[own].mass += given.initial[state];
            population_of[layout.row_of_state[state]] = static_cast<std::int32_t>(own);
        }
        detail::MoveGraph graph(given.state_of_pair, given.transitions[0], states);
        for (Index pair = 0; pair < topology.pairs(); ++pair) {
            if (layout.slot_of_pair[pair] < 0) graph.remove(pair);
        }
        graph.close_dead_ends();
        const std::vector<char> open = graph.pairs();
        const std::vector<std::int32_t> components = keep_live_pairs(given, graph);

        room.assign(layout.slots(), -1.0);
        std::vector<Index> anchor_of(populations.size(), -1);
        for (Index pair = 0; pair < topology.pairs(); ++pair) {
            if (!open[pair]) continue;
            const Index state = given.state_of_pair[pair], own = population(given, state);
            const bool live = graph.pairs()[pair] && populations[own].mass > 0;
            has_passing |= discount == 1 && !graph.pairs()[pair];
            room[layout.slot_of_pair[pair]] = live ? mass : 0;
            component_of[layout.row_of_state[state]] = components[state];
            Index& anchor = anchor_of[own];
            if (live && (anchor < 0 || given.initial[state] > given.initial[anchor]))
                anchor = state;
        }
        for (double& own : entering) own *= 1 - discount;
        for (std::size_t k = 0; k < populations.size(); ++k) {
            if (populations[k].mass == 0) continue;
            if (anchor_of[k] < 0) {
                detail::refuse("Under every policy the players meet a state with no allowed ",
                               "action, so there is no steady state. Allow an action there.");
            }
            populations[k].anchor = layout.row_of_state[anchor_of[k]];
            entering[populations[k].anchor] += discount * populations[k].mass;
        }
        links = fold(layout, given, open, anchor_of);
    }

  private:
    static Index population(const Dynamics& given, Index state) {
        if (given.population_of_state.size == 0) return 0;
        detail::require_within("population_of_state", state, given.population_of_state[state], 0,
                               static_cast<double>(given.initial.size - 1));
        return given.population_of_state[state];
    }

    // Leaves the pairs that some steady flow uses. Returns each state's component.
    std::vector<std::int32_t> keep_live_pairs(const Dynamics& given,
                                              detail::MoveGraph& graph) const {
        if (discount == 1) return graph.keep_end_components();
        std::vector<std::int32_t> components;
        for (Index state = 0; state < given.initial.size; ++state) {
            if (given.initial[state] > 0 && !graph.has_action(state))
                detail::refuse_dead_end("initial", state, given.initial[state], state);
            components.push_back(static_cast<std::int32_t>(population(given, state)));
        }
        graph.keep_reachable(given.initial);
        return components;
    }

    Links fold(const Layout& layout, const Dynamics& given, const std::vector<char>& open,
               const std::vector<Index>& anchor_of) const {
        std::vector<std::int32_t> starts{0}, columns;
        std::vector<double> values;
        for (Index pair = 0; pair < given.state_of_pair.size; ++pair) {
            const SparseRow row = open[pair] ? given.transitions[0].row(pair) : SparseRow{};
            const Index own = population(given, given.state_of_pair[pair]);
            for (Index k = 0; k < row.size; ++k) {
                if (population(given, row.columns[k]) != own)
                    detail::refuse("transitions: row ", pair, " leads to another population.");
                columns.push_back(row.columns[k]);
                values.push_back(discount * row.values[k]);
            }
            if (const Index anchor = anchor_of[own]; open[pair] && anchor >= 0) {
                const auto at =
                    std::lower_bound(columns.begin() + starts.back(), columns.end(), anchor);
                const auto value = values.begin() + (at - columns.begin());
                if (at != columns.end() && *at == anchor) {
                    *value -= discount;
                } else {
                    values.insert(value, -discount);
                    columns.insert(at, static_cast<std::int32_t>(anchor));
                }
            }
            starts.push_back(static_cast<std::int32_t>(columns.size()));
        }
        const SparseRows folded{starts, columns, values};
        return detail::LinkBuilder(layout, layout.row_of_state).build([&](Index slot) {
            const Index pair = layout.pair_of_slot[slot];
            return pair < 0 ? SparseRow{} : folded.row(pair);
        });
    }
};

}  // namespace mdpcg
