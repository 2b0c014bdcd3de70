// The Newton route: Newton's method on the smoothed dual. docs/solver.md gives the whole picture.
#pragma once

#include <algorithm>
#include <utility>

#include "mdpcg/iterate/starting_point.hpp"
#include "mdpcg/newton/checkpoint.hpp"
#include "mdpcg/newton/schedule.hpp"

namespace mdpcg {

// The unknowns are the prices. Flows answer to them (see `Smoothing`), and each step moves the
// prices toward those at which the answers conserve mass.
class DualNewton {
  public:
    explicit DualNewton(Iterate& iterate)
        : at_(iterate),
          schedule_(iterate.units, iterate.limits.count() > 0, iterate.game.is_affine()),
          checkpoint_(iterate) {}

    const Schedule& schedule() const { return schedule_; }

    void start_cold() {
        StartingPoint start(at_);
        start.spread_players();
        start.shun_high_costs();
        schedule_.start();
        rescales_ = at_.game.is_affine() ? 0 : kRescales;
        at_.limits.start(at_.flows.amount, {});
        find_prices(start, kColdRounds);
    }

    // Sets out from the iterate's amounts and tolls, which are this far from an equilibrium in the
    // dual. False if a cold start is no further off.
    bool start_near(double initial_error) {
        if (!schedule_.start_near(initial_error)) return false;
        rescales_ = 0;
        find_prices(StartingPoint(at_), kNearRounds);
        return true;
    }

    // Likewise from prices that had converged before the costs or the bounds changed.
    bool resume(double initial_error, bool costs_changed) {
        if (!schedule_.resume(initial_error)) return false;
        at_.limits.clear_centre();
        if (costs_changed)
            at_.runner.run(&Kernels::predict_values, at_.charges(), at_.flows, at_.values.data());
        if (schedule_.is_finishing()) checkpoint_.save(0), pivot(0);
        respond();
        return true;
    }

    // Takes over an iterate that the interior point route has brought to this barrier parameter.
    void take_over(double barrier_parameter) {
        schedule_.start(barrier_parameter);
        rescales_ = 0;
        dearest_ = at_.scale;
        at_.flows.centre = at_.flows.amount;
        respond();
    }

    Step step(LinearSolver& solver, Index most_inner_steps, double due_gap,
              StopCondition& stop_condition) {
        if (schedule_.tolls_follow()) at_.limits.recentre(at_.smoothing);
        const double ascent = at_.linearise(at_.limits.slacks().amount);
        Variables& flows = at_.flows;
        const Direction direction =
            solver.solve({flows.amount, flows.inverse_hessian, flows.price_step}, at_.system,
                         {schedule_.inner_reduction(), most_inner_steps}, stop_condition);
        StepReport found = line_search(ascent + direction.ascent, stop_condition);
        if (found.length == 0 && stop_condition.stop()) return {0, direction.inner_steps};
        found.unsolved = direction.unsolved;
        const bool diverges =
            !schedule_.is_finishing() && !(found.ascent < at_.units.gap_of(kRunaway));
        advance(found, stop_condition.settings.tolerance, due_gap);
        return {found.length, direction.inner_steps, schedule_.suspects_conflict(), diverges};
    }

  private:
    // A cold start's flows are arbitrary, so its prices need only be rough.
    static constexpr int kColdRounds = 2, kNearRounds = 4;
    static constexpr double kTrace = 1e-3;  // leaves a warm start's flows all but as they are
    // A line search shrinks the step to no less than this share, for at most so many trials. That
    // reaches 1e-32.
    static constexpr double kLeastShrink = 0.4;
    static constexpr int kMostTrials = 80;
    static constexpr double kLostAscent = 1e-26;  // of the scale: about the square of rounding
    // A trimmed direction must keep this share of the ascent.
    static constexpr double kLeastTrimmedAscent = 0.01;
    // A cold start is off by about one unit a variable. An ascent of this many has run away.
    static constexpr double kRunaway = 1e6;
    static constexpr int kRescales = 5;  // tries in a row that find the costs no lower
    // Net prices are computed afresh when the costs have fallen to this share, and so lost 3
    // digits.
    static constexpr double kLostDigits = 1e-3;

    void find_prices(StartingPoint start, int rounds) {
        dearest_ = at_.scale;
        at_.smoothing = schedule_.smoothings();
        start.find_prices(kTrace, rounds);
        respond();
    }

    void respond() {
        at_.smoothing = schedule_.smoothings();
        drift_ = at_.respond();
        at_.limits.move_slacks(at_.smoothing, 0);
    }

    // Backs off until the dual's slope is above minus its first value. An ascent that is lost in
    // rounding is taken on trust.
    StepReport line_search(double ascent, StopCondition& stop_condition) {
        const double curvature = at_.set_direction();
        double length = 1;
        for (int trial = 0; trial < kMostTrials && !stop_condition.stop(); ++trial) {
            Trial there = at_.runner.run(&Kernels::slope_loss, at_.costs.slopes(), at_.flows,
                                         at_.smoothing.flows, length);
            there += at_.limits.slope_loss(at_.smoothing, length, at_.units.slope());
            const double loss = there.loss + curvature * length;
            const double surprise = at_.units.slope() * there.surprise;
            const bool fits = loss <= 2 * ascent || ascent <= kLostAscent * at_.scale;
            const bool overshoots =
                !fits || (schedule_.is_finishing() && surprise > StepControl::kOutweighs * ascent);
            if (trial == 0 && overshoots && trim_direction(ascent)) continue;
            if (fits) return {length, ascent, drift_, surprise};
            length *= std::max(kLeastShrink, std::sqrt(ascent / loss));
            if (schedule_.is_finishing() && length < Finish::kLeastLength) break;
        }
        return {0, ascent, drift_};
    }

    // A state with almost no mass asks for a huge rise in its value, which would cut the whole step
    // short. Trims those, if the direction still leads uphill. Returns whether the ascent changed.
    bool trim_direction(double& ascent) {
        double *cuts = at_.scratch.rows.data(), *extra = at_.scratch.slots.data();
        const double left = ascent - at_.runner.run(&Kernels::trim_direction, at_.costs.slopes(),
                                                    at_.flows, at_.smoothing.flows, cuts, extra);
        if (!(left > kLeastTrimmedAscent * ascent)) return false;
        at_.runner.run(&Kernels::combine, at_.flows.size(), 1, extra, 1,
                       at_.flows.price_step.data());
        at_.runner.run(&Kernels::combine, at_.network().rows(), -1, cuts, 1,
                       at_.system.row_step.data());
        return std::exchange(ascent, left) != left;
    }

    double pivot(double length, double ratio) {
        return at_.limits.pivot(length, at_.units.slope(), ratio, at_.flows.net_price);
    }
    // Within a working set either the slack or the toll is zero, so any ratio will do.
    double pivot(double length) { return pivot(length, 1 / at_.units.slope()); }

    void advance(StepReport step, double tolerance, double due_gap) {
        const bool was_finishing = schedule_.is_finishing();
        if (step.length > 0) {  // or else its direction may not be finite
            at_.move_values(step.length);
            at_.costs.move(at_.flows, at_.smoothing.flows, step.length);
            at_.limits.move_tolls(step.length);
            if (was_finishing) step.surprise += pivot(step.length);
        }
        schedule_.update(step, at_.limits.penalty(at_.smoothing), tolerance, due_gap);
        if (schedule_.goes_back()) checkpoint_.restore();
        if (step.length == 0 || schedule_.goes_back()) return respond();
        if (schedule_.is_finishing() && !was_finishing) {
            checkpoint_.save(step.length);
            pivot(step.length, schedule_.binding_ratio());
        }
        if (rescales_ > 0 && schedule_.may_rescale() && step.length >= kLongStep) rescale();
        at_.smoothing = schedule_.smoothings();
        drift_ = at_.runner.run(&Kernels::move, at_.costs.slopes(), at_.flows, at_.smoothing.flows,
                                step.length);
        at_.limits.move_slacks(at_.smoothing, was_finishing ? 0 : step.length);
        if (at_.scale < kLostDigits * dearest_ && !at_.game.is_affine()) {
            at_.recompute_net_prices();
            dearest_ = at_.scale;
        }
    }

    // A steep curve makes the starting flow's costs a poor unit. So a lower one takes its place,
    // for as long as the costs keep halving.
    void rescale() {
        const double last = std::exchange(at_.scale, at_.scale_at(at_.flows.amount));
        dearest_ = std::max(dearest_, at_.scale);
        const bool fell = schedule_.rescale(at_.scale / at_.decisions()) || at_.scale < last / 2;
        rescales_ = fell ? kRescales : rescales_ - 1;
    }

    Iterate& at_;
    Schedule schedule_;
    Checkpoint checkpoint_;  // where the last attempt to finish began
    double dearest_ = 1;     // the largest scale since the net prices were computed
    double drift_ = 0;       // twice the flows' proximal terms
    int rescales_ = 0;
};

}  // namespace mdpcg
