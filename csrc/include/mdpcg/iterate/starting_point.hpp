// Where both routes set out from when they know nothing.
#pragma once

#include "mdpcg/iterate/iterate.hpp"

namespace mdpcg {

class StartingPoint {
  public:
    explicit StartingPoint(Iterate& iterate) : at_(iterate) {}

    // Spreads the players as the uniform policy does, and sets the unit of cost.
    void spread_players() {
        uniform_flow(at_.runner, at_.flows.amount);
        at_.scale = at_.scale_at(at_.flows.amount);
        at_.units.cost = at_.scale / at_.decisions();
    }

    // Call this next. Limits may force players back onto the costs that it leaves out.
    void shun_high_costs() {
        steep_ = !at_.game.is_affine() && leave_steep_costs();
        discount_prohibitive_costs();
        at_.units.cost = at_.scale / at_.decisions();
    }

    // Sets the prices under which each state holds about its present mass, with this many Newton
    // steps for each. A state that is barely reached would get an astronomic value, so each pair
    // gets a `trace` of the typical flow more. Costs may be too steep for that, but one that is
    // steep at zero needs it: its tangent there is all but vertical.
    void find_prices(double trace, int rounds) {
        Variables& flows = at_.flows;
        const auto as_it_is = [this](const CostTerm& term) {
            return steep_ && !term.is_steep_at_zero();
        };
        at_.costs.start(flows, as_it_is);
        if (at_.network().recurrence()) trace = 0;
        at_.runner.run(&Kernels::combine, flows.size(), trace * at_.units.flow, flows.weight.data(),
                       1, flows.amount.data());
        flows.centre = flows.amount;
        at_.costs.start(flows, std::not_fn(as_it_is));
        if (at_.network().recurrence()) {  // it has no last stage to work back from
            std::fill(at_.values.begin(), at_.values.end(), 0.0);
            return at_.recompute_net_prices();
        }
        at_.runner.run(&Kernels::start_values, at_.costs.slopes(), at_.charges(),
                       at_.smoothing.flows, rounds, flows, at_.values.data());
    }

  private:
    // Costs that differ by less than this factor can share a unit.
    static constexpr double kFarApart = 100;

    // Newton's method comes down a high power slowly, and Frank-Wolfe's line search at once. So
    // take its steps for as long as each cuts the costs by far. Returns whether one did.
    bool leave_steep_costs() {
        Vector& flow = at_.flows.amount;
        bool moved = false;
        for (; at_.scale > kFarApart * at_.decisions() * at_.avoidable.least_cost(); moved = true) {
            Vector& trial = best_response_to_last_costs();
            at_.pricing.set_direction(flow, trial, at_.avoidable.fixed_costs());
            const double step = at_.pricing.best_step();
            at_.runner.run(&Kernels::combine, at_.flows.size(), 1 - step, flow.data(), step,
                           trial.data());
            const double scale = at_.scale_at(trial);
            if (!(kFarApart * scale < at_.scale)) {
                at_.scale_at(flow);
                break;
            }
            flow.swap(trial);
            at_.scale = scale;
        }
        return moved;
    }

    // The uniform policy pays costs that nobody else would.
    void discount_prohibitive_costs() {
        const double least =
            std::max(at_.decisions() * at_.avoidable.least_cost(), at_.avoidable.best_total());
        if (at_.scale <= kFarApart * least) return;
        const double if_best = at_.scale_at(best_response_to_last_costs());
        at_.scale = std::min(at_.scale, kFarApart * std::max(if_best, least));
    }

    // It lies in `centre`, which `find_prices` sets afresh.
    Vector& best_response_to_last_costs() {
        best_response(at_.runner, at_.flows.centre = at_.scratch.slots, at_.scratch.rows);
        return at_.flows.centre;
    }

    Iterate& at_;
    bool steep_ = false;
};

}  // namespace mdpcg
