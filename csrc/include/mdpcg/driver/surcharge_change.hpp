// Carries a converged iterate without limits over to a new surcharge.
#pragma once

#include <algorithm>
#include <cmath>

#include "mdpcg/iterate/iterate.hpp"

namespace mdpcg {

class SurchargeChange {
  public:
    explicit SurchargeChange(Iterate& iterate) : at_(iterate) {
        for (Vector* by_slot : {&fall_, &predicted_}) by_slot->reserve(at_.flows.size());
    }

    // Keeps the values as the players see them. Returns about how far from the dual's maximum they
    // now are. Either surcharge may be empty.
    double apply(const Vector& before, const Vector& after) {
        Variables& flows = at_.flows;
        at_.avoidable.add_removed(1, at_.values);
        at_.avoidable.update(after);
        at_.avoidable.add_removed(-1, at_.values);
        fall_.resize(flows.size());
        double error = 0;
        for (Index j = 0; j < flows.size(); ++j) {
            const double fall = (before.empty() ? 0 : before[j]) - (after.empty() ? 0 : after[j]);
            const double size = std::abs(fall_[j] = flows.weight[j] > 0 ? fall : 0);
            error +=
                size * std::min(flows.inverse_hessian[j] * size, flows.amount[j] + at_.units.flow);
        }
        return error;
    }

    // Whether the last answer's own error would blur the difference to a new one.
    static bool is_slight(double error, double last_gap) { return error <= kSlightGaps * last_gap; }

    // Moves the last answer's flow, and the prices, along their derivatives. The old error then
    // cancels in the difference. Returns the inner steps.
    Index extrapolate(const Vector& from, Vector& to, LinearSolver& solver,
                      StopCondition& stop_condition) {
        Variables& flows = at_.flows;
        const double* slopes = at_.costs.slopes();
        const Vector& inverse_hessian = flows.inverse_hessian;
        const auto proximal_weight = [&](Index j) {
            return std::max(at_.smoothing.flows.proximal_weight_at(flows.centre[j]) - slopes[j],
                            0.0);
        };
        at_.recompute_net_prices();
        predicted_.resize(flows.size());
        to = from;
        Index inner_steps = 0;
        // D holds a proximal term where slopes are flat, so each round moves its centre on.
        for (int round = 0; round < kMostRounds; ++round) {
            for (Index j = 0; j < flows.size(); ++j) {
                const double pull = fall_[j] + proximal_weight(j) * (to[j] - from[j]);
                predicted_[j] = from[j] + inverse_hessian[j] * pull;
            }
            at_.costs.linearise(at_.smoothing.flows, at_.system, &from);
            inner_steps += solver
                               .solve({predicted_, inverse_hessian, flows.price_step}, at_.system,
                                      {kReduction, kMostInnerSteps}, stop_condition)
                               .inner_steps;
            double held_back = 0, whole = 0;
            for (Index j = 0; j < flows.size(); ++j) {
                const double next = predicted_[j] + inverse_hessian[j] * flows.price_step[j];
                held_back += std::abs(next - to[j]) * proximal_weight(j) * inverse_hessian[j];
                whole += std::abs(next - from[j]);
                to[j] = next;
            }
            if (held_back <= kReduction * whole) break;
        }
        move_prices(from, to);
        for (Index j = 0; j < flows.size(); ++j)
            to[j] = from[j] > 0 ? std::max(to[j], kLeastKept * from[j]) : 0;
        follow_shares(at_.runner, to);
        return inner_steps;
    }

  private:
    // Beside a change of this many gaps, an answer's error is 0.6% of the flows' difference.
    static constexpr double kSlightGaps = 3e4;
    static constexpr double kReduction = 1e-3;  // the derivative's relative error
    static constexpr Index kMostInnerSteps = 200;
    static constexpr int kMostRounds = 8;

    void move_prices(const Vector& from, const Vector& to) {
        Variables& flows = at_.flows;
        at_.set_direction();
        at_.move_values(1);
        for (Index j = 0; j < flows.size(); ++j) {
            flows.net_price[j] += flows.price_step[j];
            flows.centre[j] =
                std::max(flows.centre[j] + to[j] - from[j], kLeastKept * flows.centre[j]);
        }
        at_.costs.move_prices(1);
        at_.respond();
    }

    Iterate& at_;
    Vector fall_;       // of each pair's surcharge
    Vector predicted_;  // the flows if no price moved
};

}  // namespace mdpcg
