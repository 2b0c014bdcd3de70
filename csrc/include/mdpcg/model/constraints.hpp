// Linear limits A y <= b on the flow.
#pragma once

#include <algorithm>
#include <cmath>

#include "mdpcg/model/slot_rows.hpp"

namespace mdpcg {

// Rows that no flow can break are left out, since their least toll is zero. The others are scaled
// to unit length, and so are their bounds. One row for each state may be *local*: a multiple of
// that state's mass, which the solver handles faster. The rows that are set *aside* come first.
class Constraints {
  public:
    Constraints() = default;

    // `matrix` has one column for each entry of an array by pair. A bound may be +infinity.
    Constraints(const Network& network, const SparseRows& matrix, View<double> bounds)
        : ceilings_(bounds.size) {
        matrix.check("A", bounds.size, network.horizon() * network.pairs(), -kLargestValue,
                     kLargestValue);
        Reader reader(network);
        std::vector<Row> local_rows;
        std::vector<bool> taken(network.rows());
        local_rows.reserve(std::min(bounds.size, network.rows()));
        for (Index i = 0; i < bounds.size; ++i) {
            detail::require_within("b", i, bounds[i], -kLargestValue, kInfinity);
            if (i % kRowsBetweenPoints == 0) interruption_point();
            reader.read(matrix.row(i));
            const double most = reader.ceiling();
            ceilings_[i] = most - kFewRoundings * std::abs(most);
            if (ceilings_[i] <= bounds[i]) continue;
            const Index state = reader.whole_state();
            const bool local = state >= 0 && !taken[state];
            if (local) taken[state] = true;
            (local ? local_rows : rows_)
                .push_back(reader.keep(i, local ? state : -1, local ? local_ : aside_));
        }
        rows_.insert(rows_.end(), local_rows.begin(), local_rows.end());
        set_bounds(bounds);
    }

    // False, with nothing changed, if a flow could now break a row that was left out.
    bool set_bounds(View<double> bounds) {
        detail::require_size("b", bounds.size, given_rows());
        Index breakable = 0;
        for (Index i = 0; i < bounds.size; ++i) {
            detail::require_within("b", i, bounds[i], -kLargestValue, kInfinity);
            breakable += ceilings_[i] > bounds[i];
        }
        for (const Row& row : rows_) breakable -= ceilings_[row.given] > bounds[row.given];
        if (breakable > 0) return false;
        for (Row& row : rows_) {
            const double bound = std::min(bounds[row.given], ceilings_[row.given] + row.capacity);
            row.bound = bound / row.length;
            row.per_size =
                row.length / std::max({std::abs(bound), kLeastBound * row.capacity, kLeastSize});
        }
        return true;
    }

    struct Row {
        std::int32_t given;    // its index in the caller's matrix
        std::int32_t state;    // the network's row for a local one, or -1
        double mass_per_unit;  // of a local row's usage
        double length;         // what it was divided by
        double capacity;       // the mass times its largest entry, before scaling
        double bound = 0;      // after scaling
        double per_size = 0;   // makes a violation relative: 1 / |bound|, within reason
    };

    Index given_rows() const { return detail::length(ceilings_); }
    const std::vector<Row>& rows() const { return rows_; }
    const SlotRows& aside() const { return aside_; }

    double usage(Index i, const Vector& flow) const {
        return i < aside_.size() ? aside_.dot(i, flow.data())
                                 : local_.dot(i - aside_.size(), flow.data());
    }
    void charge(Index i, double toll, Vector& by_slot) const {
        if (i < aside_.size()) return aside_.charge(i, toll, by_slot.data());
        local_.charge(i - aside_.size(), toll, by_slot.data());
    }

  private:
    static constexpr Index kRowsBetweenPoints = 1024;  // a point may read the clock
    // A violation is measured against its bound, but a bound of zero cannot be met to a share of
    // itself. So it counts as this share of what the row could hold, and as more than nothing.
    static constexpr double kLeastBound = 1e-5, kLeastSize = 1e-200;

    // Looks at one row at a time.
    class Reader {
      public:
        explicit Reader(const Network& network) : network_(network), states_(network.states()) {}

        void read(SparseRow row) {
            entries_.clear();
            each_open(network_, row, [&](Index stage, Index pair, Index slot, double value) {
                entries_.push_back(
                    {stage, network_.state_of(pair), slot, value, network_.room()[slot]});
            });
        }

        // An upper bound on the row's value over all flows. It is exact within the first stage.
        double ceiling() {
            double total = 0;
            Index stage = 0;
            for (const Entry& entry : entries_) {
                if (entry.room == 0) continue;
                if (entry.stage != stage) total += close(stage);
                stage = entry.stage;
                State& state = states_[entry.state];
                if (state.entries++ == 0) touched_.push_back(entry.state);
                state.best = state.entries == 1 ? entry.value : std::max(state.best, entry.value);
                state.room = entry.room;
            }
            return total + close(stage);
        }

        // The network's row of the state whose mass this row is a multiple of, or -1.
        Index whole_state() const {
            if (entries_.empty()) return -1;
            const Entry& first = entries_[0];
            for (const Entry& entry : entries_) {
                if (entry.stage != first.stage || entry.state != first.state ||
                    entry.value != first.value)
                    return -1;
            }
            const bool whole = detail::length(entries_) == open_actions(first.stage, first.state);
            const bool counts = first.room > 0 && std::abs(first.value) >= 1 / kLargestValue;
            return whole && counts ? network_.row_of(first.stage, first.state) : -1;
        }

        Row keep(Index given, Index state, SlotRows& matrix) const {
            double squares = 0, largest = 0;
            for (const Entry& entry : entries_) {
                if (entry.room == 0) continue;
                squares += entry.value * entry.value;
                largest = std::max(largest, std::abs(entry.value));
            }
            const double length = std::max(std::sqrt(squares), 1 / kLargestValue);
            for (const Entry& entry : entries_) matrix.add(entry.slot, entry.value / length);
            matrix.end_row();
            return {static_cast<std::int32_t>(given), static_cast<std::int32_t>(state),
                    state < 0 ? 0 : length / entries_[0].value, length, network_.mass() * largest};
        }

      private:
        struct Entry {
            Index stage, state, slot;
            double value, room;
        };
        struct State {
            Index entries = 0;
            double best = 0, room = 0;
        };

        Index open_actions(Index stage, Index state) const {
            const Layout& layout = network_.layout();
            const Index row = layout.row_of_state[state],
                        *block = &layout.block_start[row / kLanes];
            const double* room = &network_.room()[stage * layout.slots()];
            Index count = 0;
            for (Index j = block[0] + row % kLanes; j < block[1]; j += kLanes)
                count += room[j] >= 0;
            return count;
        }

        double close(Index stage) {
            double sum = 0, largest = 0;
            for (const Index index : touched_) {
                State& state = states_[index];
                const bool forced =
                    stage == 0 && !network_.recurrence() && state.entries == open_actions(0, index);
                sum += state.room * (forced ? state.best : std::max(state.best, 0.0));
                largest = std::max(largest, state.best);
                state.entries = 0;
            }
            touched_.clear();
            return std::min(sum, largest * network_.mass());
        }

        const Network& network_;
        std::vector<Entry> entries_;
        std::vector<State> states_;
        std::vector<Index> touched_;
    };

    std::vector<double> ceilings_;  // by given row: a bound that no flow breaks
    std::vector<Row> rows_;
    SlotRows aside_, local_;
};

}  // namespace mdpcg
