// Chooses between the routes by counted work. The unit is that of linear/cholesky/work.hpp.
#pragma once

#include <algorithm>
#include <atomic>
#include <string_view>

#include "mdpcg/iterate/iterate.hpp"
#include "mdpcg/linear/cholesky/analysis.hpp"

namespace mdpcg {

enum class Route {
    newton_cg,      // the Newton route, with conjugate gradients
    newton_direct,  // the Newton route, with a factor
    interior,       // the interior point route
};

inline constexpr const char* kRouteNames[] = {"newton-cg", "newton-direct", "interior"};

namespace detail {
inline std::atomic<int> forced_route{-1};
}

// For tests and benchmarks: makes every solve start on this route, or choose freely if it is "".
inline void use_route(std::string_view name) {
    const auto found = std::find(std::begin(kRouteNames), std::end(kRouteNames), name);
    if (found == std::end(kRouteNames) && !name.empty())
        detail::refuse("No route is named '", name, "'.");
    detail::forced_route = name.empty() ? -1 : static_cast<int>(found - kRouteNames);
}

// Conjugate gradients cost little if few steps do, and without bound otherwise. A factor costs what
// its analysis says. So a solve starts with the former, and leaves them once what they have cost
// and seem about to cost would pay for the whole interior point route.
class RouteChoice {
  public:
    explicit RouteChoice(const Iterate& at) {
        const auto number = [](Index count) { return static_cast<double>(count); };
        const Network& network = at.network();
        const double slots = number(network.slots()), rows = number(network.rows() + at.side.count);
        const double entries = number(Analysis::entries_of(network, at.side));
        sweeps_ = kSlot * slots + kEntry * entries + kRow * rows;
        step_ = kSweepsOfStep * sweeps_ + kCurve * number(at.costs.curves()) +
                kLimit * number(at.limits.count());
        const double states = number(network.states());
        const double width = states + number(at.side.count) / number(network.horizon());
        const double if_dense =
            number(network.horizon()) * (work::of_pivots(width, width) + work::of_hand_over(width));
        const double analysis = Analysis::kWorkPerRow * rows + Analysis::kWorkPerEntry * entries;
        worth_analysing_ = std::min(interior_work(if_dense), kAnalyses * analysis);
    }

    void start() { spent_ = 0, ahead_ = 1; }

    // `steps_ahead` is the least that the Newton route still needs.
    void count(Index inner_steps, double steps_ahead) {
        last_ = step_ + sweeps_ * static_cast<double>(inner_steps);
        spent_ += last_;
        ahead_ = steps_ahead;
    }

    // `factor` is the work of one, or 0 before the analysis. True if it is time for that, or for
    // the change of route.
    bool is_time(double factor) const {
        return spent_ > 0 && spent_ + ahead_ * last_ >= budget(factor);
    }

    // The inner steps after which it would be.
    Index most_inner_steps(double factor) const {
        const double steps = (budget(factor) - spent_) / (ahead_ + 1) / sweeps_;
        return static_cast<Index>(std::clamp(2 * steps, kLeastInnerSteps, kMostInnerSteps));
    }

  private:
    static constexpr double kSlot = 4, kEntry = 1.5, kRow = 6, kCurve = 100, kLimit = 60;
    static constexpr double kSweepsOfStep = 3, kInteriorSteps = 25, kAnalyses = 8;
    static constexpr double kLeastInnerSteps = 50, kMostInnerSteps = 5000;

    double interior_work(double factor) const { return kInteriorSteps * (factor + 2 * step_); }
    double budget(double factor) const {
        return std::max(worth_analysing_, factor > 0 ? interior_work(factor) : 0);
    }

    double sweeps_, step_, worth_analysing_;
    double spent_ = 0, last_ = 0, ahead_ = 1;
};

}  // namespace mdpcg
