// Newton's method on the smoothed dual. docs/solver.md gives the whole picture.
#pragma once

#include <algorithm>
#include <numeric>
#include <optional>
#include <utility>

#include "mdpcg/certifier.hpp"
#include "mdpcg/frank_wolfe.hpp"

namespace mdpcg {

// Finds a game's equilibrium under any constraints, and their least tolls. The unknowns are prices:
// a value for each state, a toll for each constraint and a cost for each load. Flows answer to them
// (see `Variables`), and each step moves the prices toward those at which the answers conserve
// mass.
//
// The game must outlive the solver. Without constraints, a solve starts from the one before.
class Newton {
  public:
    explicit Newton(const Game& game, Constraints limits = {})
        : game_(game),
          side_(game.network(),
                {&limits.aside(), game.on_loads() ? &game.on_loads()->rows() : nullptr}),
          crew_(game.network(), &side_),
          limits_(crew_, std::move(limits), game.on_states().has_value()),
          pricing_(crew_, game),
          costs_(game, limits_.count_aside()),
          flows_(game.network().slots()),
          schedule_(weigh_flows()),
          system_(crew_, side_.count, game.on_states() || limits_.count() > limits_.count_aside()),
          certifier_(crew_, game, pricing_, limits_.count()),
          surcharge_(flows_.size()),
          values_(game.network().rows()) {}

    // Makes the next solve a cold one.
    void reset() { warm_ = false; }

    // `surcharge` is by pair, or empty. On one thread it allocates nothing.
    Outcome solve(View<double> surcharge, const Settings& settings) {
        const Crew::Shift shift(crew_, settings.threads);
        start(surcharge, settings);
        Outcome outcome;
        for (;; ++outcome.steps) {
            if (const auto status = verdict(outcome.steps, settings))
                return finish(*status, outcome);
            if (resumed_ && outcome.steps == kWarmSteps) start_cold();
            costs_.linearise(schedule_.flows(), system_);
            limits_.linearise(schedule_, system_);
            const auto direction =
                system_.solve(flows_, schedule_.inner_reduction(), kInnerSteps, settings);
            outcome.inner_steps += direction.steps;
            advance(line_search(direction.ascent, settings), settings);
        }
    }

    const Game& game() const { return game_; }
    // Both by slot. The surcharge includes the tolls.
    const Vector& flow() const { return certifier_.flow; }
    const Vector& surcharge() const { return limits_.count() > 0 ? flows_.change : surcharge_; }

    // One toll for each row given to `Constraints`. After `Status::infeasible` they are weights
    // under which every flow has tolls . (A y - b) > 0.
    std::vector<double> tolls() const { return limits_.as_given(certifier_.tolls); }

    // The loads' costs in the dual point that certifies the gap.
    const Vector& load_prices() const { return certifier_.load_prices; }

  private:
    static constexpr Index kWarmSteps = 60;  // after these, a warm start was no help
    static constexpr int kRescales = 5;
    static constexpr Index kInnerSteps = 5000;
    static constexpr Index kPatience = 15;  // steps without gain at the edge of rounding

    double decisions() const {
        return game_.network().mass() * static_cast<double>(game_.network().horizon());
    }

    // A pair that can never hold a typical flow gets less barrier, or its price would run away.
    Schedule weigh_flows() {
        const Network& network = game_.network();
        const double unit = network.typical_flow();
        std::transform(
            network.room().begin(), network.room().end(), flows_.weight.begin(),
            [per_unit = 1 / unit](double room) { return std::clamp(room * per_unit, 0.0, 1.0); });
        const double total = std::accumulate(flows_.weight.begin(), flows_.weight.end(), 0.0);
        return {total, unit, limits_.count() > 0};
    }

    void start(View<double> surcharge, const Settings& settings) {
        Vector& fresh = system_.spare_slots();
        game_.pack_surcharge(surcharge, fresh);
        surcharge_.swap(fresh);
        certifier_.best = {};
        system_.forget();
        resumed_ = std::exchange(warm_, false) && start_warm(fresh, settings);
        if (!resumed_) start_cold();
    }

    bool start_warm(const Vector& old_surcharge, const Settings& settings) {
        const double typical = schedule_.flow_unit();
        double upset = 0;
        for (Index j = 0; j < flows_.size(); ++j) {
            const double fall = flows_.weight[j] > 0 ? old_surcharge[j] - surcharge_[j] : 0;
            flows_.drive[j] += fall;
            upset += std::abs(fall) *
                     std::min(flows_.give[j] * std::abs(fall), flows_.amount[j] + typical);
        }
        if (upset <= settings.target(scale_)) {
            respond();
            certify(settings);
            if (certifier_.best.shortfall <= 1) return true;
        }
        if (!schedule_.resume(upset)) return false;
        respond();
        return true;
    }

    // Starts from the prices under which players spread much as the uniform policy spreads them.
    void start_cold() {
        uniform_flow(crew_, flows_.amount);
        const bool relieved = !game_.is_affine() && leave_steep_costs();
        schedule_.start(typical_cost());
        dearest_ = scale_;
        rescales_ = game_.is_affine() ? 0 : kRescales;
        limits_.start(flows_.amount);
        if (relieved) costs_.start(flows_);
        // A state that this flow barely reaches would start with an astronomic value.
        crew_.run(&Kernels::combine, flows_.size(), 1e-3 * schedule_.flow_unit(),
                  flows_.weight.data(), 1, flows_.amount.data());
        flows_.centre = flows_.amount;
        if (!relieved) costs_.start(flows_);
        crew_.run(&Kernels::start_values, costs_.of_pairs(), charges().data(), schedule_.flows(),
                  flows_, values_.data());
        respond();
    }

    // Newton's method comes down a high power slowly, and Frank-Wolfe's line search at once. So
    // take its steps for as long as each cuts the costs a hundredfold. Returns whether one did.
    bool leave_steep_costs() {
        Vector &flow = flows_.amount, &trial = flows_.change;
        bool moved = false;
        for (double scale = scale_at(flow); scale > 100 * decisions() * game_.least_cost();
             moved = true) {
            best_response(trial);
            pricing_.aim(flow, trial, surcharge_);
            const double step = pricing_.best_step();
            crew_.run(&Kernels::combine, flows_.size(), 1 - step, flow.data(), step, trial.data());
            const double before = std::exchange(scale, scale_at(trial));
            if (!(scale < 0.01 * before)) break;
            flow.swap(trial);
        }
        return moved;
    }

    // To the unit costs in the spare slots.
    void best_response(Vector& flow) {
        flow = system_.spare_slots();
        crew_.run(&Kernels::bellman, flow.data(), values_.data());
        crew_.run(&Kernels::propagate_best, values_.data(), flow.data());
    }

    // All that a pair pays beyond its own cost, at the present prices.
    const Vector& charges() {
        Vector& total = certifier_.fresh_charges(surcharge_);
        costs_.charge(total);
        limits_.charge(limits_.tolls(), total);
        return total;
    }

    // The mean cost under the uniform flow, unless prohibitive costs that nobody need pay swell it.
    double typical_cost() {
        const double cheapest = decisions() * game_.least_cost();
        scale_ = scale_at(flows_.amount);
        if (scale_ > 100 * cheapest) {
            best_response(flows_.change);
            scale_ = std::min(scale_, 100 * std::max(scale_at(flows_.change), cheapest));
        }
        return scale_ / decisions();
    }

    // Leaves the flow's unit costs in the spare slots.
    double scale_at(const Vector& flow) {
        return game_.scale(pricing_.at(flow, surcharge_, system_.spare_slots()));
    }

    // Brings the variables up to date with the prices and the smoothing.
    void respond() {
        std::fill(flows_.change.begin(), flows_.change.end(), 0.0);
        drift_ = crew_.run(&Kernels::move, costs_.of_pairs(), flows_, schedule_.flows(), 0);
        limits_.move_slacks(schedule_, 0);
    }

    // Backs off until the dual's slope is above minus its first value. An ascent that is lost in
    // rounding is taken on trust.
    StepReport line_search(double ascent, const Settings& settings) {
        const double curvature = costs_.aim(system_);
        limits_.aim(system_);
        double length = 1;
        for (int trial = 0; trial < 80 && !settings.should_stop(); ++trial) {
            const double bend =
                crew_.run(&Kernels::bend, costs_.of_pairs(), flows_, schedule_.flows(), length) +
                limits_.bend(schedule_, length) + curvature * length;
            if (bend <= 2 * ascent || ascent <= 1e-26 * scale_) return {length, ascent, drift_};
            if (trial == 0) {
                const double before = std::exchange(
                    ascent, system_.temper(costs_.of_pairs(), flows_, schedule_.flows(), ascent));
                if (ascent != before) continue;
            }
            length *= std::max(0.4, std::sqrt(ascent / bend));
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
            crew_.run(&Kernels::move, costs_.of_pairs(), flows_, schedule_.flows(), step.length);
        limits_.move_slacks(schedule_, step.length);
        if (reanchor) limits_.anchor(schedule_);
        if (scale_ < 1e-3 * dearest_ && !game_.is_affine()) redrive();
    }

    // Goes on for as long as the costs keep falling.
    void rescale() {
        const double last = std::exchange(scale_, scale_at(flows_.amount));
        dearest_ = std::max(dearest_, scale_);
        rescales_ = schedule_.rescale(scale_ / decisions()) || scale_ < 0.5 * last ? kRescales
                                                                                   : rescales_ - 1;
    }

    // `drive` is a running sum, which keeps the rounding of the highest costs that it has seen.
    void redrive() {
        crew_.run(&Kernels::redrive, costs_.of_pairs(), charges().data(), values_.data(), flows_);
        dearest_ = scale_;
    }

    // The total barrier from which a certificate is worth its two sweeps. A relative tolerance gets
    // a step or two more than its gap needs: the barrier biases what is first order in the flow,
    // such as the social cost, far more than it does the potential. Warm solves are for speed.
    double worth_certifying(const Settings& settings) const {
        return settings.target(scale_) * (settings.epsilon > 0 ? 100 : resumed_ ? 1 : 0.01);
    }

    void certify(const Settings& settings) {
        scale_ = certifier_.judge(
            {surcharge_, values_, schedule_, flows_, costs_, limits_, system_}, settings);
    }

    // The status to stop with, if it is time.
    std::optional<Status> verdict(Index steps, const Settings& settings) {
        const Certifier::Grade& best = certifier_.best;
        if (std::exchange(conflict_, false)) return Status::infeasible;
        if (steps == 0 && best.shortfall <= 1 && best.regret <= 1) return Status::converged;
        const bool interrupted = settings.should_stop(), last = steps >= settings.max_steps;
        if (interrupted || last || schedule_.below(worth_certifying(settings))) certify(settings);
        const bool met = best.shortfall <= 1;
        const bool polished = best.regret <= 1 || best.idle_steps >= 3 * kPatience || last;
        if (met && polished && schedule_.tolls_settled()) return Status::converged;
        if (interrupted) return Status::interrupted;
        if (!met && best.at_rounding && best.idle_steps >= kPatience) return Status::stalled;
        if (last) return Status::step_limit;
        return std::nullopt;
    }

    Outcome finish(Status status, Outcome outcome) {
        // With no finite certificate at all, a flow that conserves mass is still owed.
        if (certifier_.best.gap == kInfinity) uniform_flow(crew_, certifier_.flow);
        if (limits_.count() > 0) limits_.charge(certifier_.tolls, flows_.change = surcharge_);
        warm_ = status == Status::converged && limits_.count() == 0;
        outcome.status = status;
        outcome.gap = certifier_.best.gap;
        return outcome;
    }

    const Game& game_;
    SideRows side_;
    Crew crew_;
    TollRows limits_;
    Pricing pricing_;
    LocalCosts costs_;
    Variables flows_;
    Schedule schedule_;
    NewtonSystem system_;
    Certifier certifier_;
    Vector surcharge_, values_;
    double scale_ = 1, dearest_ = 1, drift_ = 0;
    int rescales_ = 0;
    bool warm_ = false, resumed_ = false, conflict_ = false;
};

}  // namespace mdpcg
