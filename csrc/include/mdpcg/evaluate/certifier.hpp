// Turns the Newton solver's present answer into a true flow, with a proof of its accuracy.
#pragma once

#include <algorithm>
#include <numeric>

#include "mdpcg/newton/local_costs.hpp"
#include "mdpcg/newton/toll_rows.hpp"

namespace mdpcg {

// Keeps the best of the answers that it has been shown.
class Certifier {
  public:
    // What it judges. It may overwrite `flows.price_step` and the system's spare arrays.
    struct Answer {
        Vector& surcharge;
        const Vector& values;
        const Schedule& schedule;
        Variables& flows;
        LocalCosts& costs;
        TollRows& limits;
        ConjugateGradients& system;
    };

    struct Grade {
        double gap = kInfinity;
        double excess = 0;
        double scale = 1;                // the game's, at this flow
        double error_ratio = kInfinity;  // the worst measure over its target
        double regret = 0;               // the exploitability over its target
        bool at_rounding = false;
        Index idle_steps = 0;  // answers since the last real gain
    };

    Grade best;
    Vector flow, tolls;  // by slot, and for each of the solver's rows
    Vector load_prices;  // the loads' costs in the dual point that proves the gap

    Certifier(KernelRunner& runner, const Game& game, Pricing& pricing, Index limits)
        : flow(game.network().slots()),
          tolls(limits),
          load_prices(game.on_loads() ? game.on_loads()->size() : 0),
          runner_(runner),
          game_(game),
          pricing_(pricing),
          trial_tolls_(limits),
          charges_(game.is_affine() && limits == 0 ? 0 : flow.size()) {}

    // The surcharge, in an array that the cost terms and the tolls may add to.
    Vector& fresh_charges(Vector& surcharge) {
        return charges_.empty() ? surcharge : charges_ = surcharge;
    }

    // Keeps the answer if it is the best so far. Returns the game's scale there.
    double judge(const Answer& now, const Settings& settings) {
        const Grade grade = measure(now, settings);
        if (improves(grade)) {
            flow.swap(now.flows.price_step);
            tolls.swap(trial_tolls_);
            std::copy_n(now.costs.load_prices().data, load_prices.size(), load_prices.begin());
        }
        return grade.scale;
    }

    // Makes an exactly feasible flow, and bounds its error by duality.
    Grade measure(const Answer& now, const Settings& settings) {
        Vector &trial = now.flows.price_step, &work = now.system.spare_slots();
        Vector& values = now.system.spare_rows();
        // Where a cost dives at zero, a flow without its traces would seem far from equilibrium.
        const Smoothing traces = game_.is_steep_at_zero() ? Smoothing{} : now.schedule.traces();
        runner_.run(&Kernels::read_flow, now.costs.of_pairs(), now.flows, traces, trial.data());
        const TollRows::Fit fit = now.limits.clean(now.schedule, trial, trial_tolls_);
        const double scale = game_.scale(pricing_.at(trial, now.surcharge, work));
        const double target = settings.target(scale);
        // Under a cost that dives, a state with almost no mass hardly moves the gap, yet draws the
        // best response if that mass is too small. So such a solve goes on while the exploitability
        // falls.
        const bool polish = game_.is_steep_at_zero() && settings.epsilon == 0;
        const double regret =
            polish ? exploitability(trial, now.limits, trial_tolls_, now.system) / (100 * target)
                   : 0;

        Vector& charges = fresh_charges(now.surcharge);
        now.limits.charge(trial_tolls_, charges);
        const double curved = now.costs.support(now.flows, now.schedule.flows(), pricing_, charges);
        std::copy(now.values.begin(), now.values.end(), values.begin());
        const GapTerms terms =
            runner_.run(&Kernels::duality_gap, game_.costs(), charges.data(), trial.data(),
                        now.schedule.flows().proximal_weight, values.data(), work.data());
        // With tolls on unused room added, the gap also bounds the error under the constraints.
        const double rounding = rounding_allowance(terms.magnitude + scale);
        const double gap = terms.gap + curved + std::max(fit.unused, 0.0) + rounding;
        const double error = std::max(gap, fit.complementarity);
        const double error_ratio = std::max(error / target, fit.violation / settings.tolerance);
        const bool at_rounding = error < 1e3 * rounding && fit.violation < 1e-10;
        return {gap, fit.excess, scale, error_ratio, regret, at_rounding};
    }

    // Farkas' lemma: the limits conflict if, under some weights, even the best response to the
    // weighted rows uses more than the weighted bounds. If so, `tolls` become those weights.
    bool proves_conflict(const TollRows& limits, ConjugateGradients& system) {
        Vector& cost = system.spare_slots();
        std::fill(cost.begin(), cost.end(), 0.0);
        const double allowed = limits.growth(trial_tolls_);
        limits.charge(trial_tolls_, cost);
        const double least =
            runner_.run(&Kernels::bellman, cost.data(), system.spare_rows().data());
        if (least > allowed) tolls.swap(trial_tolls_);
        return least > allowed;
    }

    // The flow's unit costs must be in the spare slots.
    double exploitability(const Vector& of, const TollRows& limits, const Vector& under,
                          ConjugateGradients& system) {
        Vector& cost = system.spare_slots();
        limits.charge(under, cost);
        const double paid = std::inner_product(of.begin(), of.end(), cost.begin(), 0.0);
        return paid - runner_.run(&Kernels::bellman, cost.data(), system.spare_rows().data());
    }

  private:
    bool improves(Grade grade) {
        const bool both_met = grade.error_ratio <= 1 && best.error_ratio <= 1 && best.regret > 1;
        const double ratio =
            both_met ? grade.regret / best.regret : grade.error_ratio / best.error_ratio;
        best.idle_steps = grade.idle_steps = ratio < 0.9 ? 0 : best.idle_steps + 1;
        if (ratio < 1) best = grade;
        return ratio < 1;
    }

    KernelRunner& runner_;
    const Game& game_;
    Pricing& pricing_;
    Vector trial_tolls_, charges_;
};

}  // namespace mdpcg
