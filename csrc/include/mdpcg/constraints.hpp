// Linear limits A y <= b on the flow.
#pragma once

#include <algorithm>
#include <cmath>

#include "mdpcg/slot_rows.hpp"

namespace mdpcg {

// Rows that no flow can break are left out, since their least toll is zero. The others are scaled
// to unit length, and so are their bounds.
class Constraints {
  public:
    Constraints() = default;

    // `matrix` has one column for each entry of an array by pair. A bound may be +infinity.
    Constraints(const Network& network, const SparseRows& matrix, View<double> bounds)
        : given_rows_(bounds.size) {
        matrix.check("A", bounds.size, network.horizon() * network.pairs(), -kLargestValue,
                     kLargestValue);
        Ceiling ceiling(network);
        matrix_.slots.reserve(matrix.values.size);
        matrix_.weights.reserve(matrix.values.size);
        for (Index i = 0; i < bounds.size; ++i) {
            detail::require_within("b", i, bounds[i], -kLargestValue, kInfinity);
            const double most = ceiling.of(matrix.row(i));
            if (most - 8 * kRounding * std::abs(most) > bounds[i]) {
                keep(network, i, matrix.row(i), bounds[i]);
            }
        }
    }

    struct Row {
        Index given;        // its index in the caller's matrix
        double length;      // what it was divided by
        double bound;       // after scaling
        double least_size;  // a floor for |bound| as the measure of a violation
    };

    Index given_rows() const { return given_rows_; }
    const std::vector<Row>& rows() const { return rows_; }
    const SlotRows& matrix() const { return matrix_; }

  private:
    template <class Visit>
    static void each_live(const Network& network, SparseRow row, Visit visit) {
        each_open(network, row, [&](Index stage, Index pair, Index slot, double value) {
            if (network.room()[slot] > 0) visit(stage, pair, slot, value);
        });
    }

    // An upper bound on a row's value over all flows. It is exact within the first stage.
    class Ceiling {
      public:
        explicit Ceiling(const Network& network) : network_(network), states_(network.states()) {
            for (Index pair = 0; pair < network.pairs(); ++pair) {
                const Index slot = network.slot_of(0, pair);
                states_[network.state_of(pair)].first_actions +=
                    slot >= 0 && network.room()[slot] > 0;
            }
        }

        double of(SparseRow row) {
            double total = 0;
            Index open_stage = 0;
            each_live(network_, row, [&](Index stage, Index pair, Index slot, double value) {
                if (stage != open_stage) total += close(open_stage);
                open_stage = stage;
                State& state = states_[network_.state_of(pair)];
                if (state.entries++ == 0) touched_.push_back(&state);
                state.best = state.entries == 1 ? value : std::max(state.best, value);
                state.room = network_.room()[slot];
            });
            return total + close(open_stage);
        }

      private:
        struct State {
            Index first_actions = 0, entries = 0;
            double best = 0, room = 0;
        };

        double close(Index stage) {
            double sum = 0, largest = 0;
            for (State* state : touched_) {
                const bool forced = stage == 0 && state->entries == state->first_actions;
                sum += state->room * (forced ? state->best : std::max(state->best, 0.0));
                largest = std::max(largest, state->best);
                state->entries = 0;
            }
            touched_.clear();
            return std::min(sum, largest * network_.mass());
        }

        const Network& network_;
        std::vector<State> states_;
        std::vector<State*> touched_;
    };

    void keep(const Network& network, Index given, SparseRow row, double bound) {
        double squares = 0, largest = 0;
        each_open(network, row, [&](Index, Index, Index slot, double value) {
            matrix_.add(slot, value);
            if (network.room()[slot] == 0) return;
            squares += value * value;
            largest = std::max(largest, std::abs(value));
        });
        const double length = std::max(std::sqrt(squares), 1 / kLargestValue);
        std::for_each(matrix_.weights.begin() + matrix_.starts.back(), matrix_.weights.end(),
                      [&](double& weight) { weight /= length; });
        matrix_.end_row();
        rows_.push_back({given, length, bound / length, 1e-5 * network.mass() * largest / length});
    }

    Index given_rows_ = 0;
    std::vector<Row> rows_;
    SlotRows matrix_;
};

}  // namespace mdpcg
