// Finds what a factor of K D K' would cost, and plans it.
#pragma once

#include <optional>

#include "mdpcg/linear/cholesky/front_planner.hpp"
#include "mdpcg/linear/cholesky/orderings.hpp"

namespace mdpcg {

class Analysis {
  public:
    // The most that an analysis, its plan and its factor take together.
    static constexpr double kMostBytes = 2.0 * (1 << 30);

    // `priced` says which states' masses have a price. It is by row, or empty.
    Analysis(const Network& network, const SideRows& side, const std::vector<bool>& priced,
             StopCondition* stop_condition) {
        const auto entries = static_cast<double>(entries_of(network, side));
        const double spare = kMostBytes -
                             kBytesPerRow * static_cast<double>(network.rows() + side.count) -
                             kBytesPerSlot * static_cast<double>(network.slots());
        if (kBytesPerValue * entries > spare) return;
        const auto most_values = static_cast<Index>(spare / kBytesPerValue);
        if (!detail::ElementBuilder(network, side, priced).build(elements_, most_values)) return;
        choose_order(stop_condition);
        planner_.emplace(elements_, supernodes_);
        const double taken = kBytesPerValue * static_cast<double>(elements_.values.size());
        if (planner_->bytes() > spare - taken) planner_.reset();
    }
    Analysis(const Analysis&) = delete;
    Analysis& operator=(const Analysis&) = delete;

    // Of one factorisation and its solves. Infinite if the factor would take too much memory.
    double work() const { return planner_ ? planner_->work() : kInfinity; }
    // Call this once, and only if the work is finite.
    Fronts plan() { return planner_->plan(); }

    // The entries of K as the kernels store them, padding included.
    static Index entries_of(const Network& network, const SideRows& side) {
        Index entries = network.slots();
        for (Index stage = 0; stage < network.horizon(); ++stage) {
            if (network.links(stage)) entries += network.links(stage)->entries;
            if (side.count > 0) entries += side.links[stage].entries;
        }
        return entries;
    }

  private:
    // Bounds on what the analysis and the interior point method hold beside the factor, with room
    // for arrays that double as they grow.
    static constexpr double kBytesPerRow = 320, kBytesPerSlot = 200, kBytesPerValue = 40;
    // With less work than this for each value, no other order could repay the search for it.
    static constexpr double kCheapValue = 60;

    void choose_order(StopCondition* stop_condition) {
        const Orderings orderings(elements_);
        supernodes_ = orderings.by_stage();
        if (supernodes_.work < kCheapValue * static_cast<double>(elements_.values.size())) return;
        auto other = orderings.by_degree(supernodes_.work, stop_condition);
        if (other && other->work < supernodes_.work) supernodes_ = std::move(*other);
    }

    Elements elements_;
    Supernodes supernodes_;
    std::optional<detail::FrontPlanner> planner_;
};

// What a step of conjugate gradients costs, to compare with `Analysis::work`.
inline double inner_step_work(const Network& network, const SideRows& side) {
    // For each slot, entry of K and row. On the benchmark families they hold within a factor of 3.
    constexpr double kSlot = 4, kEntry = 1.5, kRow = 6;
    return kSlot * static_cast<double>(network.slots()) +
           kEntry * static_cast<double>(Analysis::entries_of(network, side)) +
           kRow * static_cast<double>(network.rows() + side.count);
}

}  // namespace mdpcg
