// Newton's method on the smoothed dual. docs/solver.md gives the whole picture.
#pragma once

#include <algorithm>
#include <numeric>
#include <optional>
#include <utility>

#include "mdpcg/frank_wolfe.hpp"
#include "mdpcg/local_costs.hpp"
#include "mdpcg/newton_system.hpp"
#include "mdpcg/toll_rows.hpp"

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
          kernels_(kernels()),
          rows_(kernels_, std::move(limits)),
          side_(game.network(),
                {&rows_.limits().matrix(), game.on_loads() ? &game.on_loads()->rows() : nullptr}),
          graph_{game.network(), &side_},
          pricing_(kernels_, game),
          costs_(game),
          flows_(game.network().slots()),
          schedule_(weigh_flows()),
          system_(kernels_, graph_, game.on_states().has_value()),
          surcharge_(flows_.size()),
          flow_(flows_.size()),
          prices_(graph_.rows()),
          usage_(graph_.rows()),
          tolls_(rows_.count()),
          load_prices_(side_.count - rows_.count()),
          charges_(game.is_affine() ? 0 : flows_.size()) {}

    Newton(const Newton&) = delete;
    Newton& operator=(const Newton&) = delete;

    // Makes the next solve a cold one.
    void reset() { warm_ = false; }

    // `surcharge` is by pair, or empty. Allocates nothing.
    Outcome solve(View<double> surcharge, const Settings& settings) {
        const bool warm = start(surcharge, settings);
        Outcome outcome;
        for (;; ++outcome.steps) {
            if (const auto status = verdict(outcome.steps, settings))
                return finish(*status, outcome);
            if (warm && outcome.steps == kWarmSteps) start_cold();
            rows_.linearise(schedule_, side(prices_), system_.sides());
            costs_.linearise(schedule_.flows(), rows_.count(), system_.sides(), system_.states());
            system_.factor(flows_);
            const auto direction =
                system_.solve(flows_, schedule_.inner_reduction(), kInnerSteps, settings);
            outcome.inner_steps += direction.steps;
            advance(line_search(direction.ascent, settings), settings);
        }
    }

    const Game& game() const { return game_; }
    // Both by slot. The surcharge includes the tolls.
    const Vector& flow() const { return flow_; }
    const Vector& surcharge() const { return rows_.count() > 0 ? flows_.change : surcharge_; }

    // One toll for each row given to `Constraints`. After `Status::infeasible` they are weights
    // under which every flow has tolls . (A y - b) > 0.
    std::vector<double> tolls() const {
        std::vector<double> all(rows_.limits().given_rows());
        for (Index i = 0; i < rows_.count(); ++i) {
            const Constraints::Row& row = rows_.limits().rows()[i];
            all[row.given] = tolls_[i] / row.length;
        }
        return all;
    }

    // The loads' costs in the dual point that certifies the gap.
    const Vector& load_prices() const { return load_prices_; }

  private:
    static constexpr Index kWarmSteps = 60;  // after these, a warm start was no help
    static constexpr Index kInnerSteps = 5000;
    static constexpr Index kPatience = 15;  // steps without gain at the edge of rounding

    // The best certificate so far. Its flow and tolls are in `flow_` and `tolls_`.
    struct Best {
        double gap = kInfinity;
        double shortfall = kInfinity;  // the worst measure over its target
        double regret = 0;             // the exploitability over its target
        bool at_rounding = false;
        Index idle_steps = 0;
    };

    double* side(Vector& by_row) const { return by_row.data() + graph_.network.rows(); }

    double decisions() const {
        return graph_.network.mass() * static_cast<double>(graph_.network.horizon());
    }

    // A copy of the values and tolls. Certificates bring the loads in as charges instead.
    Vector& values_and_tolls() {
        Vector& prices = system_.spare_rows() = prices_;
        std::fill_n(side(prices) + rows_.count(), load_prices_.size(), 0.0);
        return prices;
    }

    // The surcharge, in an array that the cost terms may add to.
    Vector& fresh_charges() { return game_.is_affine() ? surcharge_ : charges_ = surcharge_; }

    // A pair that can never hold a typical flow gets less barrier, or its price would run away.
    Schedule weigh_flows() {
        const Network& network = graph_.network;
        const double unit = decisions() / static_cast<double>(network.live_slots());
        std::transform(network.room().begin(), network.room().end(), flows_.weight.begin(),
                       [&](double room) { return std::clamp(room / unit, 0.0, 1.0); });
        const double total = std::accumulate(flows_.weight.begin(), flows_.weight.end(), 0.0);
        return {total, unit, rows_.count() > 0};
    }

    // Returns whether the start is warm.
    bool start(View<double> surcharge, const Settings& settings) {
        Vector& fresh = system_.spare_slots();
        game_.pack_surcharge(surcharge, fresh);
        surcharge_.swap(fresh);
        best_ = {};
        if (std::exchange(warm_, false) && start_warm(fresh, settings)) return true;
        start_cold();
        return false;
    }

    bool start_warm(const Vector& old_surcharge, const Settings& settings) {
        for (Index j = 0; j < flows_.size(); ++j) {
            if (flows_.weight[j] > 0) flows_.drive[j] += old_surcharge[j] - surcharge_[j];
        }
        respond();
        certify(settings);
        if (best_.shortfall <= 1) return true;
        if (!schedule_.resume(best_.gap)) return false;
        respond();
        return true;
    }

    // Starts from the prices under which players spread much as the uniform policy spreads them.
    void start_cold() {
        const Network& network = graph_.network;
        uniform_flow(kernels_, graph_, flows_.amount, usage_);
        schedule_.start(typical_cost());
        // A state that this flow barely reaches would start with an astronomic value.
        kernels_.combine(flows_.size(), 1e-3 * schedule_.flow_unit(), flows_.weight.data(), 1,
                         flows_.amount.data());
        flows_.centre = flows_.amount;
        std::fill(prices_.begin(), prices_.end(), 0.0);
        Vector& charges = fresh_charges();
        costs_.start(flows_);
        costs_.charge(charges);
        dearest_ = scale_;
        kernels_.start_values({network}, costs_.of_pairs(), charges.data(), schedule_.flows(),
                              flows_, prices_.data());
        rows_.start(side(usage_));
        respond();
    }

    // The mean cost under the uniform flow, unless prohibitive costs that nobody need pay swell it.
    double typical_cost() {
        const Network& network = graph_.network;
        const double cheapest = decisions() * game_.least_cost();
        scale_ = scale_at(flows_.amount);
        if (scale_ > 100 * cheapest) {
            Vector& response = flows_.change = system_.spare_slots();  // the unit costs
            kernels_.bellman({network}, response.data(), prices_.data());
            kernels_.propagate_best({network}, prices_.data(), response.data(),
                                    system_.spare_rows().data());
            scale_ = std::min(scale_, 100 * std::max(scale_at(response), cheapest));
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
        drift_ = kernels_.move(costs_.of_pairs(), flows_, schedule_.flows(), 0);
        rows_.move(schedule_, 0);
    }

    // Backs off until the dual's slope is above minus its first value. An ascent that is lost in
    // rounding is taken on trust.
    StepReport line_search(double ascent, const Settings& settings) {
        const double* sides = system_.direction().data() + graph_.network.rows();
        rows_.aim(sides);
        const double curvature =
            costs_.aim(schedule_.flows(), sides + rows_.count(), system_.states());
        double length = 1;
        for (int trial = 0; trial < 80 && !settings.should_stop(); ++trial) {
            const double bend =
                kernels_.bend(costs_.of_pairs(), flows_, schedule_.flows(), length) +
                rows_.bend(schedule_, length) + curvature * length;
            if (bend <= 2 * ascent || ascent <= 1e-26 * scale_) return {length, ascent, drift_};
            length *= std::max(0.4, std::sqrt(ascent / bend));
        }
        return {0, ascent, drift_};
    }

    void advance(StepReport step, const Settings& settings) {
        kernels_.combine(graph_.rows(), step.length, system_.direction().data(), 1, prices_.data());
        costs_.move(flows_, schedule_.flows(), step.length);
        rows_.report(schedule_, side(prices_), step);
        const bool reanchor = schedule_.update(step, settings.tolerance);
        if (!game_.is_affine() && schedule_.may_rescale() && step.length >= kLongStep) rescale();
        conflict_ = schedule_.suspects_conflict() && proves_conflict();
        drift_ = kernels_.move(costs_.of_pairs(), flows_, schedule_.flows(), step.length);
        rows_.move(schedule_, step.length);
        if (reanchor) rows_.anchor_at(schedule_, side(prices_));
        if (scale_ < 1e-3 * dearest_ && !game_.is_affine()) redrive();
    }

    void rescale() {
        scale_ = scale_at(flows_.amount);
        dearest_ = std::max(dearest_, scale_);
        schedule_.rescale(scale_ / decisions());
    }

    // `drive` is a running sum, which keeps the rounding of the highest costs that it has seen.
    void redrive() {
        Vector& charges = fresh_charges();
        costs_.charge(charges);
        kernels_.redrive(graph_, costs_.of_pairs(), charges.data(), values_and_tolls().data(),
                         flows_);
        dearest_ = scale_;
    }

    // The total barrier from which a certificate is worth its two sweeps. A relative tolerance gets
    // a step or two more than its gap needs: the barrier biases what is first order in the flow,
    // such as the social cost, far more than it does the potential.
    double worth_certifying(const Settings& settings) const {
        return settings.target(scale_) * (settings.epsilon > 0 ? 100 : 0.01);
    }

    // The status to stop with, if it is time.
    std::optional<Status> verdict(Index steps, const Settings& settings) {
        if (std::exchange(conflict_, false)) return Status::infeasible;
        if (steps == 0 && best_.shortfall <= 1 && best_.regret <= 1) return Status::converged;
        const bool interrupted = settings.should_stop(), last = steps >= settings.max_steps;
        if (interrupted || last || schedule_.below(worth_certifying(settings))) certify(settings);
        const bool polished = best_.regret <= 1 || best_.idle_steps >= 3 * kPatience || last;
        if (best_.shortfall <= 1 && schedule_.tolls_settled() && polished) return Status::converged;
        if (interrupted) return Status::interrupted;
        if (best_.at_rounding && best_.idle_steps >= kPatience && best_.shortfall > 1)
            return Status::stalled;
        if (last) return Status::step_limit;
        return std::nullopt;
    }

    Outcome finish(Status status, Outcome outcome) {
        // With no finite certificate at all, a flow that conserves mass is still owed.
        if (best_.gap == kInfinity) uniform_flow(kernels_, graph_, flow_, usage_);
        if (rows_.count() > 0) flows_.change = surcharge_;
        for (Index i = 0; i < rows_.count(); ++i) {
            rows_.limits().matrix().charge(i, tolls_[i], flows_.change.data());
        }
        warm_ = status == Status::converged && rows_.count() == 0;
        outcome.status = status;
        outcome.gap = best_.gap;
        return outcome;
    }

    // Makes an exactly feasible flow from the present answers, bounds its error by duality, and
    // keeps it if it is the best so far.
    void certify(const Settings& settings) {
        Vector &flow = flows_.change, &prices = values_and_tolls(), &charges = fresh_charges();
        // Where a cost dives at zero, a flow without its traces would seem far from equilibrium.
        const Smoothing traces = game_.dives() ? Smoothing{} : schedule_.traces();
        kernels_.read_flow(graph_, costs_.of_pairs(), flows_, traces, flow.data(), usage_.data());
        const TollRows::Fit fit = rows_.clean(schedule_, side(usage_), side(prices));
        scale_ = scale_at(flow);
        const double regret = game_.dives() && settings.epsilon == 0
                                  ? exploitability(flow, prices) / (100 * settings.target(scale_))
                                  : 0;
        const double curved = costs_.support(flows_, schedule_.flows(), pricing_, charges);
        const GapTerms terms = kernels_.duality_gap(graph_, game_.costs(), charges.data(),
                                                    flow.data(), schedule_.flows().stiffness,
                                                    prices.data(), system_.spare_slots().data());
        // With tolls on unused room added, the gap also bounds the error under the constraints.
        const double rounding = rounding_allowance(terms.magnitude + scale_);
        const double gap = terms.gap + curved + std::max(fit.unused, 0.0) + rounding;
        const double error = std::max(gap, fit.complementarity);
        const double shortfall =
            std::max(error / settings.target(scale_), fit.violation / settings.tolerance);
        const bool both_met = shortfall <= 1 && best_.shortfall <= 1 && best_.regret > 1;
        const double ratio = both_met ? regret / best_.regret : shortfall / best_.shortfall;
        best_.idle_steps = ratio < 0.9 ? 0 : best_.idle_steps + 1;
        if (!(ratio < 1)) return;
        best_ = {gap, shortfall, regret, error < 1e3 * rounding && fit.violation < 1e-10,
                 best_.idle_steps};
        flow_.swap(flow);
        std::copy(costs_.load_prices().begin(), costs_.load_prices().end(), load_prices_.begin());
        std::copy_n(side(prices), rows_.count(), tolls_.begin());
    }

    // Under a cost that dives, a state with almost no mass hardly moves the gap, yet draws the best
    // response if that mass is too small. So such a solve goes on while this falls. The flow's unit
    // costs must be in the spare slots.
    double exploitability(const Vector& flow, Vector& prices) {
        Vector& cost = system_.spare_slots();
        double paid = std::inner_product(flow.begin(), flow.end(), cost.begin(), 0.0);
        paid = std::inner_product(side(prices), side(prices) + rows_.count(), side(usage_), paid);
        usage_ = prices;
        return paid - kernels_.bellman(graph_, cost.data(), usage_.data());
    }

    // Farkas' lemma: the limits conflict if, under some weights, even the best response to the
    // weighted rows uses more than the weighted bounds.
    bool proves_conflict() {
        Vector &cost = system_.spare_slots(), &prices = values_and_tolls();
        std::fill(cost.begin(), cost.end(), 0.0);
        const double allowed = rows_.growth(side(prices));
        if (!(kernels_.bellman(graph_, cost.data(), prices.data()) > allowed)) return false;
        std::copy_n(side(prices), rows_.count(), tolls_.begin());
        return true;
    }

    const Game& game_;
    const Kernels& kernels_;
    TollRows rows_;
    SideRows side_;
    Graph graph_;
    Pricing pricing_;
    LocalCosts costs_;
    Variables flows_;
    Schedule schedule_;
    NewtonSystem system_;
    Vector surcharge_, flow_, prices_, usage_, tolls_, load_prices_, charges_;
    Best best_;
    double scale_ = 1, dearest_ = 1, drift_ = 0;
    bool warm_ = false, conflict_ = false;
};

}  // namespace mdpcg
