// Seeded random games as plain arrays, with textbook algorithms to check the core against.
#pragma once

#include <algorithm>
#include <random>

#include "mdpcg/model/game.hpp"

struct Matrix {
    std::vector<std::int32_t> starts{0}, columns;
    std::vector<double> values;

    void add(mdpcg::Index column, double value) {
        columns.push_back(static_cast<std::int32_t>(column));
        values.push_back(value);
    }
    void end_row() { starts.push_back(static_cast<std::int32_t>(columns.size())); }
    mdpcg::SparseRows view() const { return {starts, columns, values}; }
};

struct Model {
    using Index = mdpcg::Index;
    using Doubles = std::vector<double>;

    Index horizon, states, pairs;
    bool curved;
    std::vector<std::int32_t> state_of_pair;
    std::vector<Matrix> moves;
    Doubles initial, slope, intercept;
    std::vector<std::uint8_t> forbidden;

    // The first `states` pairs, one for each state, are never forbidden.
    explicit Model(unsigned seed) : curved(seed % 3 == 2) {
        std::mt19937 random(seed);
        const auto uniform = [&] { return static_cast<double>(random() % 1000 + 1) / 1000; };
        horizon = 1 + random() % 5;
        states = 1 + random() % 30;
        pairs = states + random() % 60;
        for (Index pair = 0; pair < pairs; ++pair) {
            state_of_pair.push_back(static_cast<int>(pair < states ? pair : random() % states));
        }
        const double density = seed % 2 ? 0.9 : 0.03;
        moves.resize(horizon - 1);
        for (Matrix& matrix : moves) {
            for (Index pair = 0; pair < pairs; ++pair) {
                const Index sure = random() % states;
                double total = 0;
                for (Index next = 0; next < states; ++next) {
                    if (next != sure && uniform() > density) continue;
                    matrix.add(next, uniform());
                    total += matrix.values.back();
                }
                std::for_each(matrix.values.begin() + matrix.starts.back(), matrix.values.end(),
                              [&](double& value) { value /= total; });
                matrix.end_row();
            }
        }
        for (Index s = 0; s < states; ++s) initial.push_back(s % 3 == 0 ? uniform() : 0);
        for (Index j = 0; j < horizon * pairs; ++j) {
            slope.push_back(uniform() < 0.1 ? 0 : uniform());
            intercept.push_back(uniform() - 0.5);
            forbidden.push_back(j % pairs >= states && uniform() < 0.2);
        }
    }

    // A logarithm on states, and cubes on pairs and on one load: the even pairs' sum.
    mdpcg::CostTerms terms(const mdpcg::Network& network) const {
        if (!curved) return {};
        const auto curves = [](Index count, double exponent) {
            const Doubles zeros(count), ones(count, 1), exponents(count, exponent);
            return mdpcg::Curves(zeros, ones, exponents, ones);
        };
        Matrix load;
        for (Index j = 0; j < horizon * pairs; j += 2) load.add(j, 0.1);
        load.end_row();
        using mdpcg::CostTerm;
        return {CostTerm::on_pairs(network, curves(horizon * pairs, 3)),
                CostTerm::on_states(network, curves(horizon * states, 0)),
                CostTerm::on_loads(network, load.view(), curves(1, 3))};
    }

    double curved_cost(const Doubles& flow, Index j) const {
        if (!curved) return 0;
        double mass = 0, load = 0;
        for (Index k = 0; k < horizon * pairs; ++k) {
            const bool same_state = state_of_pair[k % pairs] == state_of_pair[j % pairs];
            if (same_state && k / pairs == j / pairs) mass += flow[k];
            if (k % 2 == 0) load += 0.1 * flow[k];
        }
        return std::pow(flow[j], 3) + std::log(std::max(mass, 1e-100)) +
               (j % 2 == 0) * 0.1 * std::pow(load, 3);
    }

    mdpcg::Dynamics dynamics() const {
        mdpcg::Dynamics given{horizon, state_of_pair, {}, initial, forbidden};
        for (const Matrix& matrix : moves) given.transitions.push_back(matrix.view());
        return given;
    }

    std::shared_ptr<mdpcg::Network> network() const {
        return std::make_shared<mdpcg::Network>(dynamics());
    }

    mdpcg::Game game() const {
        const auto built = network();
        return {built, slope, intercept, terms(*built)};
    }

    // Total cost less that of the best response: zero exactly at an equilibrium.
    double exploitability(const Doubles& flow, const Doubles& surcharge) const {
        Doubles next(states);
        double total = 0;
        for (Index stage = horizon - 1; stage >= 0; --stage) {
            Doubles values(states, mdpcg::kInfinity);
            for (Index pair = 0, j = stage * pairs; pair < pairs; ++pair, ++j) {
                if (forbidden[j]) continue;
                double q = slope[j] * flow[j] + intercept[j] + surcharge[j] + curved_cost(flow, j);
                total += q * flow[j];
                const auto row = next_states(stage, pair);
                for (Index k = 0; k < row.size; ++k) q += row.values[k] * next[row.columns[k]];
                values[state_of_pair[pair]] = std::min(values[state_of_pair[pair]], q);
            }
            next = values;
        }
        return total - std::inner_product(initial.begin(), initial.end(), next.begin(), 0.0);
    }

    // The total mass that appears or vanishes.
    double leak(const Doubles& flow) const {
        Doubles mass = initial;
        double total = 0;
        for (Index stage = 0; stage < horizon; ++stage) {
            Doubles next(states);
            for (Index pair = 0, j = stage * pairs; pair < pairs; ++pair, ++j) {
                mass[state_of_pair[pair]] -= flow[j];
                const auto row = next_states(stage, pair);
                for (Index k = 0; k < row.size; ++k)
                    next[row.columns[k]] += row.values[k] * flow[j];
            }
            for (const double left : mass) total += std::abs(left);
            mass = next;
        }
        return total;
    }

    mdpcg::SparseRow next_states(Index stage, Index pair) const {
        return stage + 1 < horizon ? moves[stage].view().row(pair) : mdpcg::SparseRow{};
    }
};
