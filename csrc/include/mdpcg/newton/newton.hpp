// Newton's method on the smoothed dual. docs/solver.md gives the whole picture.
#pragma once

#include <algorithm>
#include <optional>
#include <utility>

#include "mdpcg/newton/newton_state.hpp"

namespace mdpcg {

// Finds a game's equilibrium under any constraints, and their least tolls. The unknowns are prices:
// a value for each state, a toll for each constraint and a cost for each load. Flows answer to them
// (see `Variables`), and each step moves the prices toward those at which the answers conserve
// mass.
//
// The game must outlive the solver. Each solve starts from the one before.
class Newton : public NewtonState {
  public:
    using NewtonState::NewtonState;

    // `surcharge` is by pair, or empty. On one thread it allocates nothing.
    Outcome solve(View<double> surcharge, const Settings& settings) {
        StopCondition stop_condition(settings);
        const KernelRunner::ThreadScope scope(runner_, settings.threads);
        start(surcharge, settings);
        Outcome outcome;
        for (;; ++outcome.steps) {
            if (const auto status = verdict(outcome.steps, stop_condition))
                return finish(*status, outcome);
            if (resumed_ && warm_steps_++ == kWarmSteps) start_cold();
            costs_.linearise(schedule_.flows(), system_);
            limits_.linearise(schedule_, system_);
            const auto direction =
                system_.solve(flows_, schedule_.inner_reduction(), kInnerSteps, stop_condition);
            outcome.inner_steps += direction.steps;
            const StepReport step = line_search(direction.ascent, stop_condition);
            if (step.length > 0 || !stop_condition.stop()) advance(step, settings);
        }
    }

  private:
    static constexpr Index kWarmSteps = 60;  // after these, a warm start was no help
    static constexpr Index kInnerSteps = 5000;
    static constexpr Index kPatience = 15;  // steps without gain at the edge of rounding

    // Backs off until the dual's slope is above minus its first value. An ascent that is lost in
    // rounding is taken on trust.
    StepReport line_search(double ascent, StopCondition& stop_condition) {
        const double curvature = costs_.aim(system_);
        limits_.aim(system_);
        double length = 1;
        for (int trial = 0; trial < 80 && !stop_condition.stop(); ++trial) {
            const double slope_loss = runner_.run(&Kernels::slope_loss, costs_.of_pairs(), flows_,
                                                  schedule_.flows(), length) +
                                      limits_.slope_loss(schedule_, length) + curvature * length;
            if (slope_loss <= 2 * ascent || ascent <= 1e-26 * scale_)
                return {length, ascent, drift_};
            if (trial == 0) {
                const double before = std::exchange(
                    ascent,
                    system_.trim_direction(costs_.of_pairs(), flows_, schedule_.flows(), ascent));
                if (ascent != before) continue;
            }
            length *= std::max(0.4, std::sqrt(ascent / slope_loss));
        }
        return {0, ascent, drift_};
    }

    void advance(StepReport step, const Settings& settings) {
        system_.move(values_, step.length);
        costs_.move(flows_, schedule_.flows(), step.length);
        limits_.move_tolls(schedule_, step);
        const bool reanchor = schedule_.update(step, settings.tolerance);
        if (rescales_ > 0 && schedule_.may_rescale() && step.length >= kLongStep) rescale();
        conflict_ = schedule_.suspects_conflict() && certifier_.proves_conflict(limits_, system_);
        drift_ =
            runner_.run(&Kernels::move, costs_.of_pairs(), flows_, schedule_.flows(), step.length);
        limits_.move_slacks(schedule_, step.length);
        if (reanchor) limits_.anchor(schedule_);
        if (scale_ < 1e-3 * dearest_ && !game_.is_affine()) recompute_net_prices();
    }

    // Goes on for as long as the costs keep falling.
    void rescale() {
        const double last = std::exchange(scale_, scale_at(flows_.amount));
        dearest_ = std::max(dearest_, scale_);
        rescales_ = schedule_.rescale(scale_ / decisions()) || scale_ < 0.5 * last ? kRescales
                                                                                   : rescales_ - 1;
    }

    // `net_price` is a running sum, which keeps the rounding of the highest costs that it has seen.
    void recompute_net_prices() {
        runner_.run(&Kernels::recompute_net_prices, costs_.of_pairs(), charges().data(),
                    values_.data(), flows_);
        dearest_ = scale_;
    }

    // The total barrier from which a certificate is worth its two sweeps. A relative tolerance gets
    // a step or two more than its gap needs: the barrier biases what is first order in the flow,
    // such as the social cost, far more than it does the potential. Warm solves are for speed.
    double worth_certifying(const Settings& settings) const {
        return settings.target(scale_) * (settings.epsilon > 0 ? 100 : resumed_ ? 1 : 0.01);
    }

    // It leaves no trace, so a callback that only looks does not change the result.
    Progress progress(Index steps, const Settings& settings) {
        const Certifier::Grade now = certifier_.measure(answer(), settings);
        const Certifier::Grade& kept =
            now.error_ratio < certifier_.best.error_ratio ? now : certifier_.best;
        return {steps, kept.gap, kept.excess};
    }

    // The status to stop with, if it is time.
    std::optional<Status> verdict(Index steps, StopCondition& stop_condition) {
        const Settings& settings = stop_condition.settings;
        const Certifier::Grade& best = certifier_.best;
        if (std::exchange(conflict_, false)) return Status::infeasible;
        if (steps == 0 && best.error_ratio <= 1 && best.regret <= 1) return Status::converged;
        const auto stop =
            stop_condition.stop_before_step([&] { return progress(steps, settings); });
        const bool last = steps >= settings.max_steps;
        if (stop || last || schedule_.below(worth_certifying(settings))) certify(settings);
        const bool met = best.error_ratio <= 1;
        const bool polished = best.regret <= 1 || best.idle_steps >= 3 * kPatience || last;
        if (met && polished && schedule_.tolls_settled()) return Status::converged;
        if (stop) return stop;
        if (!met && best.at_rounding && best.idle_steps >= kPatience) return Status::stalled;
        if (last) return Status::step_limit;
        return std::nullopt;
    }

    Outcome finish(Status status, Outcome outcome) {
        // With no finite certificate at all, a flow that conserves mass is still owed.
        if (certifier_.best.gap == kInfinity) uniform_flow(runner_, certifier_.flow);
        if (limits_.count() > 0) limits_.charge(certifier_.tolls, flows_.price_step = surcharge_);
        const bool hopeless = status == Status::stalled || status == Status::infeasible;
        origin_ = hopeless                      ? Origin::nothing
                  : status == Status::converged ? Origin::answer
                                                : Origin::unfinished;
        outcome.status = status;
        outcome.gap = certifier_.best.gap;
        return outcome;
    }

    bool conflict_ = false;
};

}  // namespace mdpcg
