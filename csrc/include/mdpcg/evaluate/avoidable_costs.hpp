// A game's costs without what no player can avoid.
#pragma once

#include <algorithm>
#include <optional>

#include "mdpcg/evaluate/policies.hpp"
#include "mdpcg/evaluate/pricing.hpp"

namespace mdpcg {

// Each pair's fixed cost is replaced by its *advantage*: what taking it costs more than the best
// policy does in an empty network. That changes the potential of every flow by one constant, so
// the equilibria and the tolls stay. A cost that all must pay then takes no digits from the rest,
// and does not loosen the tolerance.
//
// It takes its memory when it is made, but touches it only when it needs it.
class AvoidableCosts {
  public:
    AvoidableCosts(KernelRunner& runner, const Game& game, Pricing& pricing)
        : runner_(runner),
          game_(game),
          network_(game.network()),
          pricing_(pricing),
          offsets_(network_.horizon()) {
        for (Vector* by_slot : {&advantages_, &even_, &uneven_}) by_slot->reserve(network_.slots());
        removed_.reserve(network_.rows());
    }

    // `surcharge` is by slot, or empty.
    void update(const Vector& surcharge) {
        advantages_.resize(network_.slots());
        removed_.resize(network_.rows());
        const double least =
            network_.recurrence() ? remove_least(surcharge) : remove_best_policy(surcharge);
        least_cost_ = std::min(least, game_.least_curve_cost());
        least_cost_ = least_cost_ < kInfinity ? std::max(least_cost_, 1 / kLargestValue) : 1;
    }

    const Vector& advantages() const { return advantages_; }
    FixedCosts fixed_costs() const { return {advantages_.data()}; }
    // The best policy's values, by row, with a constant for each stage left out.
    const Vector& removed() const { return removed_; }

    // Adds `sign` times those values in full.
    void add_removed(double sign, Vector& values) const {
        const Index width = network_.layout().rows();
        double later = 0;
        for (Index stage = network_.horizon() - 1; stage >= 0; --stage) {
            later += offsets_[stage];
            for (Index row = stage * width; row < (stage + 1) * width; ++row) {
                values[row] += sign * (removed_[row] + later);
            }
        }
    }

    // The least non-zero cost of a pair or a term that has a typical flow.
    double least_cost() const { return least_cost_; }
    // What all would pay on the best policy, over each stage's least cost.
    double best_total() const { return best_total_; }

    struct Priced {
        double scale;       // the total cost that the players could change
        double congestion;  // as in `CostTotals`
    };

    // Prices a flow, and writes the cost of one more unit.
    Priced at(const Vector& flow, Vector& unit_cost) {
        CostTotals totals = pricing_.at(flow, fixed_costs(), unit_cost);
        const double rising = totals.congestion + pricing_.log_scale();
        if (!swing_ && rising > kMostSwings * totals.fixed) {
            swing_ = find_swing(unit_cost);
            totals = pricing_.at(flow, fixed_costs(), unit_cost);
        }
        const double most = kMostSwings * (totals.fixed + swing_.value_or(kInfinity));
        const double scale = totals.fixed + std::min(rising, most) + game_.noise_scale();
        return {std::max(scale, network_.mass() * least_cost_), totals.congestion};
    }

  private:
    // Congestion can be unavoidable too, as on a road that all must take. So it counts for at most
    // this many swings. In games with a choice at every stage it comes to a few of them.
    static constexpr double kMostSwings = 100;

    // These two return the least non-zero advantage + slope * typical flow.
    double remove_best_policy(const Vector& surcharge) {
        double least_total = 0;
        for (Index stage = 0; stage < network_.horizon(); ++stage) {
            Range range = runner_.kernels().add_fixed_costs(
                network_, stage, game_.fixed_costs(surcharge), advantages_.data());
            if (range.low > range.high) range = {0, 0};  // nobody has arrived yet
            offsets_[stage] = std::clamp(0.0, range.low, range.high);
            least_total += network_.mass_at(stage) * (range.low - offsets_[stage]);
        }
        const Least least = runner_.run(&Kernels::remove_unavoidable, game_.costs().slope.data(),
                                        offsets_.data(), advantages_.data(), removed_.data());
        const Vector& entering = network_.entering();
        best_total_ =
            std::inner_product(entering.begin(), entering.end(), removed_.begin(), -least_total);
        return least.value;
    }

    // A steady state's best policy takes more than a sweep, so only each population's least cost
    // is removed.
    double remove_least(const Vector& surcharge) {
        runner_.kernels().add_fixed_costs(network_, 0, game_.fixed_costs(surcharge),
                                          advantages_.data());
        const auto& population_of = network_.recurrence()->population_of;
        const Vector& room = network_.room();
        Vector& lowest = removed_;
        std::fill(lowest.begin(), lowest.end(), kInfinity);
        network_.each_slot([&](Index row, Index j) {
            if (room[j] > 0)
                lowest[population_of[row]] = std::min(lowest[population_of[row]], advantages_[j]);
        });
        double least = kInfinity;
        network_.each_slot([&](Index row, Index j) {
            advantages_[j] = room[j] > 0 ? advantages_[j] - lowest[population_of[row]] : 0;
            const double level = advantages_[j] + network_.typical_flow() * game_.costs().slope[j];
            if (room[j] > 0 && level > 0) least = std::min(least, level);
        });
        std::fill(lowest.begin(), lowest.end(), 0.0);
        return least;
    }

    // How much the costs change between two unlike flows, times how much the flows do.
    double find_swing(Vector& unit_cost) {
        even_.resize(network_.slots());
        uneven_.resize(network_.slots());
        uniform_flow(runner_, even_);
        arbitrary_flow(runner_, uneven_);
        pricing_.at(even_, fixed_costs(), unit_cost);
        pricing_.set_direction(even_, uneven_, fixed_costs());
        return std::max(pricing_.rise_in_slope(), 0.0);
    }

    KernelRunner& runner_;
    const Game& game_;
    const Network& network_;
    Pricing& pricing_;
    Vector offsets_;  // by stage: the point of its costs' range that is nearest to zero
    Vector advantages_, removed_;
    Vector even_, uneven_;  // the two flows of the swing
    std::optional<double> swing_;
    double least_cost_ = 1, best_total_ = 0;
};

}  // namespace mdpcg
