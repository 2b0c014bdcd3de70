// The curvature of a coupled cost, for the interior point route.
#pragma once

#include <algorithm>
#include <numeric>

#include "mdpcg/iterate/iterate.hpp"

namespace mdpcg {

// The factor knows only an estimate of such a cost's diagonal. What it misses, M, charges a step dy
// with M dy. Conjugate gradients find that charge, with the factor as their preconditioner.
class Coupling {
  public:
    explicit Coupling(Iterate& iterate) : at_(iterate) {
        for (Vector* each : {&plain_, &next_, &residual_, &answer_, &direction_, &image_, &product_,
                             &charge_, &response_})
            each->resize(at_.flows.size());
    }

    // Adds the charge to the flows' `response`. Returns the share of the step that the cost's
    // quadratic model holds for.
    double correct(Vector& response, double relaxation, FactoredSolver& solver, double reduction,
                   StopCondition& stop_condition) {
        const Variables& flows = at_.flows;
        const auto settle = [&](const Vector& charge, double factor, Vector& out) {
            each([&](Index j) {
                response_[j] = response[j] - flows.inverse_hessian[j] * factor * charge[j];
            });
            solver.substitute({response_, flows.inverse_hessian, at_.flows.price_step}, at_.system,
                              0, stop_condition);
            each([&](Index j) {
                out[j] = response_[j] + flows.inverse_hessian[j] * flows.price_step[j];
            });
        };
        // A charge of a typical size, so that its effect is not lost in the difference.
        const auto precondition = [&] {
            const double factor = at_.units.cost / largest(residual_);
            settle(residual_, factor, answer_);
            each([&](Index j) { answer_[j] = (plain_[j] - answer_[j]) / factor; });
            return dot(residual_, answer_);
        };

        for (Vector* zero : {&charge_, &direction_, &image_}) zero->assign(zero->size(), 0.0);
        settle(charge_, 0, plain_);
        each([&](Index j) { next_[j] = plain_[j] + relaxation * flows.weight[j]; });
        missed(next_, true, residual_);
        each([&](Index j) { residual_[j] = -residual_[j]; });
        double first = 0, last = kInfinity;
        for (int round = 0; round < kMostRounds && !stop_condition.stop(); ++round) {
            const double left = precondition();
            first = std::max(first, left);
            if (!(left > reduction * reduction * first)) break;
            each([&](Index j) {
                direction_[j] = answer_[j] + left / last * direction_[j];
                image_[j] = residual_[j] + left / last * image_[j];
            });
            missed(direction_, false, product_);
            each([&](Index j) { product_[j] += image_[j]; });
            const double length = left / std::max(dot(direction_, product_),
                                                  kLeastCurvature * dot(direction_, image_));
            if (!(length > 0 && length < kInfinity)) break;
            each([&](Index j) {
                next_[j] += length * direction_[j];
                charge_[j] -= length * image_[j];
                residual_[j] -= length * product_[j];
            });
            last = left;
        }
        each([&](Index j) { response[j] -= flows.inverse_hessian[j] * charge_[j]; });
        return trusted_share();
    }

  private:
    static constexpr int kMostRounds = 100;  // each costs a substitution and two gradients
    static constexpr int kMostCuts = 20;
    static constexpr double kMostBeyond = 0.25;  // of the modelled gain, so that most of it is real
    // Of the factor's: differences cannot tell less from none, and a step must stay finite.
    static constexpr double kLeastCurvature = 1e-6;

    template <class Visit>
    void each(Visit visit) const {
        for (Index j = 0; j < at_.flows.size(); ++j) visit(j);
    }
    static double dot(const Vector& one, const Vector& other) {
        return std::inner_product(one.begin(), one.end(), other.begin(), 0.0);
    }
    static double largest(const Vector& values) {
        double most = kLeastAmount;
        for (const double own : values) most = std::max(most, std::abs(own));
        return most;
    }

    void missed(const Vector& flow, bool is_whole, Vector& charge) {
        std::fill(charge.begin(), charge.end(), 0.0);
        at_.costs.each_coupled([&](Tangents& own) { own.charge_missed(flow, is_whole, charge); });
    }

    // Newton's step overshoots where the cost is far steeper along it than at its start.
    double trusted_share() {
        double modelled = 0;
        each([&](Index j) {
            const double inverse = at_.flows.inverse_hessian[j],
                         step = next_[j] - at_.flows.amount[j];
            modelled += inverse > 0 ? step * (step / inverse + charge_[j]) : 0;
        });
        double share = 1;
        for (int cut = 0; cut < kMostCuts; ++cut, share /= 2) {
            double beyond = 0;
            at_.costs.each_coupled([&](Tangents& own) { beyond += own.bend_beyond(next_); });
            if (beyond <= kMostBeyond * share * std::abs(modelled)) break;
            each([&](Index j) { next_[j] = (next_[j] + at_.flows.amount[j]) / 2; });
        }
        return share;
    }

    Iterate& at_;
    Vector plain_, next_;  // the flows after the step, without the charge and with it
    Vector residual_, answer_, direction_;
    Vector image_;  // the direction, times the Hessian that the factor knows
    Vector product_, charge_, response_;
};

}  // namespace mdpcg
