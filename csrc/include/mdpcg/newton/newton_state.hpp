// What the Newton solver holds, and where each of its solves sets out from.
#pragma once

#include <algorithm>
#include <functional>
#include <numeric>
#include <utility>

#include "mdpcg/evaluate/certifier.hpp"
#include "mdpcg/evaluate/policies.hpp"

namespace mdpcg {

// `Newton` adds the steps.
class NewtonState {
  public:
    explicit NewtonState(const Game& game, Constraints limits = {})
        : game_(game),
          side_(game.network(),
                {&limits.aside(), game.on_loads() ? &game.on_loads()->rows() : nullptr}),
          runner_(game.network(), &side_),
          limits_(runner_, std::move(limits), game.on_states().has_value()),
          pricing_(runner_, game),
          costs_(game, limits_.count_aside()),
          flows_(game.network().slots()),
          schedule_(weigh_flows()),
          system_(runner_, side_.count,
                  game.on_states() || limits_.count() > limits_.count_aside()),
          certifier_(runner_, game, pricing_, limits_.count()),
          surcharge_(flows_.size()),
          values_(game.network().rows()) {}

    // Makes the next solve a cold one.
    void reset() { origin_ = Origin::nothing; }

    // Makes the next solve set out from the policy of these shares, by pair, and from these tolls,
    // which may be empty. They may come from another game.
    void start_from(View<double> shares, View<double> tolls = {}) {
        reset();
        game_.network().pack("start", shares, 0, certifier_.flow);
        limits_.from_given(tolls, certifier_.tolls);
        origin_ = Origin::flow;
    }

    const Game& game() const { return game_; }
    // Both by slot. The surcharge includes the tolls.
    const Vector& flow() const { return certifier_.flow; }
    const Vector& surcharge() const { return limits_.count() > 0 ? flows_.price_step : surcharge_; }

    // One toll for each row given to `Constraints`. After `Status::infeasible` they are weights
    // under which every flow has tolls . (A y - b) > 0.
    void write_tolls(std::vector<double>& tolls) const {
        limits_.as_given(certifier_.tolls, tolls);
    }

    // The loads' costs in the dual point that certifies the gap.
    const Vector& load_prices() const { return certifier_.load_prices; }

  protected:
    // What the next solve can set out from.
    enum class Origin {
        nothing,
        flow,        // the certifier's flow and tolls
        answer,      // those, and prices that have converged
        unfinished,  // those, and the state of a solve that was cut short
    };

    static constexpr int kRescales = 5;

    void start(View<double> surcharge, const Settings& settings) {
        Vector& fresh = system_.spare_slots();
        game_.pack_surcharge(surcharge, fresh);
        surcharge_.swap(fresh);
        certifier_.best = {};
        const Origin origin = std::exchange(origin_, Origin::nothing);
        if (origin == Origin::unfinished && fresh == surcharge_) return;
        system_.forget();
        warm_steps_ = 0;
        resumed_ = origin == Origin::answer && limits_.count() == 0
                       ? start_warm(fresh, settings)
                       : origin != Origin::nothing && start_near();
        if (!resumed_) start_cold();
    }

    // Starts from the prices under which players spread much as the uniform policy spreads them.
    void start_cold() {
        uniform_flow(runner_, flows_.amount);
        const bool relieved = !game_.is_affine() && leave_steep_costs();
        schedule_.start(typical_cost());
        rescales_ = game_.is_affine() ? 0 : kRescales;
        limits_.start(flows_.amount, {});
        find_prices(relieved, 2);
    }

    double decisions() const {
        return game_.network().mass() * static_cast<double>(game_.network().horizon());
    }

    // All that a pair pays beyond its own cost, at the present prices.
    const Vector& charges() {
        Vector& total = certifier_.fresh_charges(surcharge_);
        costs_.charge(total);
        limits_.charge(limits_.tolls(), total);
        return total;
    }

    // Leaves the flow's unit costs in the spare slots.
    double scale_at(const Vector& flow) {
        return game_.scale(pricing_.at(flow, surcharge_, system_.spare_slots()));
    }

    // Brings the variables up to date with the prices and the smoothing.
    void respond() {
        std::fill(flows_.price_step.begin(), flows_.price_step.end(), 0.0);
        drift_ = runner_.run(&Kernels::move, costs_.of_pairs(), flows_, schedule_.flows(), 0);
        limits_.move_slacks(schedule_, 0);
    }

    Certifier::Answer answer() {
        return {surcharge_, values_, schedule_, flows_, costs_, limits_, system_};
    }

    void certify(const Settings& settings) { scale_ = certifier_.judge(answer(), settings); }

    const Game& game_;
    SideRows side_;
    KernelRunner runner_;
    TollRows limits_;
    Pricing pricing_;
    LocalCosts costs_;
    Variables flows_;
    Schedule schedule_;
    ConjugateGradients system_;
    Certifier certifier_;
    Vector surcharge_, values_;
    double scale_ = 1, dearest_ = 1, drift_ = 0;
    int rescales_ = 0;
    Origin origin_ = Origin::nothing;
    Index warm_steps_ = 0;
    bool resumed_ = false;

  private:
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

    bool start_warm(const Vector& old_surcharge, const Settings& settings) {
        const double typical = schedule_.flow_unit();
        double initial_error = 0;
        for (Index j = 0; j < flows_.size(); ++j) {
            const double fall = flows_.weight[j] > 0 ? old_surcharge[j] - surcharge_[j] : 0;
            flows_.net_price[j] += fall;
            initial_error += std::abs(fall) * std::min(flows_.inverse_hessian[j] * std::abs(fall),
                                                       flows_.amount[j] + typical);
        }
        if (initial_error <= settings.target(scale_)) {
            respond();
            certify(settings);
            if (certifier_.best.error_ratio <= 1) return true;
        }
        if (!schedule_.resume(initial_error)) return false;
        respond();
        return true;
    }

    // Starts from the policy of the certifier's flow, and from its tolls.
    bool start_near() {
        follow_shares(runner_, flows_.amount = certifier_.flow);
        scale_ = scale_at(flows_.amount);
        rescales_ = 0;
        limits_.start(flows_.amount, certifier_.tolls);
        const double cost = scale_ / decisions();
        const double initial_error =
            certifier_.exploitability(flows_.amount, limits_, limits_.tolls(), system_) +
            10 * limits_.initial_error(flows_.amount, schedule_.flow_unit() / cost);
        if (!schedule_.start_near(cost, initial_error)) return false;
        find_prices(false, 4);
        return true;
    }

    // Sets the prices under which each state holds about its present mass. A state that is barely
    // reached would get an astronomic value, so all get a trace more. Costs may be too steep for
    // that, but one that dives needs it: its tangent at zero is all but vertical.
    void find_prices(bool steep, int rounds) {
        dearest_ = scale_;
        const auto as_it_is = [steep](const CostTerm& term) {
            return steep && !term.is_steep_at_zero();
        };
        costs_.start(flows_, as_it_is);
        runner_.run(&Kernels::combine, flows_.size(), 1e-3 * schedule_.flow_unit(),
                    flows_.weight.data(), 1, flows_.amount.data());
        flows_.centre = flows_.amount;
        costs_.start(flows_, std::not_fn(as_it_is));
        runner_.run(&Kernels::start_values, costs_.of_pairs(), charges().data(), schedule_.flows(),
                    rounds, flows_, values_.data());
        respond();
    }

    // Newton's method comes down a high power slowly, and Frank-Wolfe's line search at once. So
    // take its steps for as long as each cuts the costs a hundredfold. Returns whether one did.
    bool leave_steep_costs() {
        Vector &flow = flows_.amount, &trial = flows_.price_step;
        bool moved = false;
        for (double scale = scale_at(flow); scale > 100 * decisions() * game_.least_cost();
             moved = true) {
            best_response(runner_, trial = system_.spare_slots(), values_);
            pricing_.aim(flow, trial, surcharge_);
            const double step = pricing_.best_step();
            runner_.run(&Kernels::combine, flows_.size(), 1 - step, flow.data(), step,
                        trial.data());
            const double before = std::exchange(scale, scale_at(trial));
            if (!(scale < 0.01 * before)) break;
            flow.swap(trial);
        }
        return moved;
    }

    // The mean cost under the uniform flow, unless prohibitive costs that nobody need pay swell it.
    double typical_cost() {
        const double cheapest = decisions() * game_.least_cost();
        scale_ = scale_at(flows_.amount);
        if (scale_ > 100 * cheapest) {
            best_response(runner_, flows_.price_step = system_.spare_slots(), values_);
            scale_ = std::min(scale_, 100 * std::max(scale_at(flows_.price_step), cheapest));
        }
        return scale_ / decisions();
    }
};

}  // namespace mdpcg
