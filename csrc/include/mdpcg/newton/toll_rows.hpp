// The constraints' part in a Newton solve.
#pragma once

#include <algorithm>
#include <cmath>

#include "mdpcg/linear/conjugate_gradients.hpp"
#include "mdpcg/model/constraints.hpp"
#include "mdpcg/newton/schedule.hpp"

namespace mdpcg {

// Row i reads  usage + slack - bound = softness_i * (toll - anchor). Its price is its toll, and its
// slack is a variable without cost whose price is minus the toll.
class TollRows {
  public:
    // With `states_priced`, each state already has a price when `linearise` is called.
    TollRows(KernelRunner& runner, Constraints limits, bool states_priced)
        : runner_(runner),
          limits_(std::move(limits)),
          slacks_(detail::padded(count())),
          costs_(slacks_.size()),
          tolls_(count()),
          toll_centre_(count()),
          regularisation_(count()),
          states_priced_(states_priced) {
        // The norm to keep small is that of the caller's tolls, not of the scaled rows' tolls.
        double logs = 0;
        for (const Constraints::Row& row : limits_.rows()) logs += std::log(row.length);
        const double typical = count() > 0 ? std::exp(logs / static_cast<double>(count())) : 1;
        for (Index i = 0; i < count(); ++i) {
            const double ratio = std::clamp(typical / row(i).length, 1e-6, 1e6);
            regularisation_[i] = ratio * ratio;
            slacks_.weight[i] = 1;
        }
    }

    Index count() const { return detail::length(limits_.rows()); }
    Index count_aside() const { return limits_.aside().size(); }
    const Vector& tolls() const { return tolls_; }

    // Turns tolls on the solver's rows into tolls on the caller's.
    void as_given(const Vector& tolls, std::vector<double>& all) const {
        all.assign(limits_.given_rows(), 0.0);
        for (Index i = 0; i < count(); ++i) all[row(i).given] = tolls[i] / row(i).length;
    }

    // The reverse. No tolls at all stand for zeros.
    void from_given(View<double> given, Vector& tolls) const {
        if (given.size != 0) detail::require_size("tolls", given.size, limits_.given_rows());
        for (Index i = 0; i < given.size; ++i) {
            detail::require_within("tolls", i, given[i], 0, kLargestValue);
        }
        for (Index i = 0; i < count(); ++i) {
            tolls[i] = given.size == 0 ? 0 : given[row(i).given] * row(i).length;
        }
    }

    // Adds what these tolls charge to an array by slot.
    void charge(const Vector& tolls, Vector& by_slot) const {
        for (Index i = 0; i < count(); ++i) {
            if (tolls[i] != 0) limits_.charge(i, tolls[i], by_slot);
        }
    }

    // Starts from these tolls, or from none, with the slacks that `flow` leaves.
    void start(const Vector& flow, View<double> tolls) {
        std::fill(slacks_.price_step.begin(), slacks_.price_step.end(), 0.0);
        std::fill(slacks_.net_price.begin(), slacks_.net_price.end(), -1.0);
        for (Index i = 0; i < count(); ++i) {
            slacks_.amount[i] = slacks_.centre[i] = std::max(-excess(i, flow), 0.0);
            tolls_[i] = tolls.size == 0 ? 0 : tolls[i];
            slacks_.net_price[i] = -tolls_[i];
            toll_centre_[i] = 0;
        }
    }

    // How ill the present tolls suit `flow`, if a unit of toll moves this much usage.
    double initial_error(const Vector& flow, double inverse_hessian) const {
        double total = 0;
        for (Index i = 0; i < count(); ++i) {
            const double over = excess(i, flow);
            total += over > 0 ? over * over / inverse_hessian
                              : -over * std::min(-over / inverse_hessian, tolls_[i]);
        }
        return total;
    }

    void linearise(const Schedule& schedule, ConjugateGradients& system) const {
        const double regularisation = schedule.regularisation();
        for (Index i = 0; i < count(); ++i) {
            const double soft = regularisation * regularisation_[i],
                         diagonal = slacks_.inverse_hessian[i] + soft;
            const double offset =
                slacks_.amount[i] - row(i).bound - soft * (tolls_[i] - toll_centre_[i]);
            const double mass = row(i).mass_per_unit;
            if (row(i).state < 0) {
                system.set_side(i, offset, diagonal);
            } else if (states_priced_) {
                system.add_to_state(row(i).state, 1 / (mass * mass * diagonal), -offset * mass);
            } else {
                system.set_state(row(i).state, 1 / (mass * mass * diagonal), -offset * mass);
            }
        }
    }

    // Takes note of a Newton direction, after the states' own costs have taken their part.
    void aim(const ConjugateGradients& system) {
        curvature_ = 0;
        for (Index i = 0; i < count(); ++i) {
            const double change = row(i).state < 0
                                      ? system.side_change(i)
                                      : system.state_change(row(i).state) * row(i).mass_per_unit;
            slacks_.price_step[i] = -change;
            curvature_ += regularisation_[i] * change * change;
        }
    }

    double slope_loss(const Schedule& schedule, double step) const {
        if (count() == 0) return 0;
        return runner_.run(&Kernels::slope_loss, costs_, slacks_, schedule.slacks(), step) +
               step * schedule.regularisation() * curvature_;
    }

    // Also fills in the report's pull and penalty.
    void move_tolls(const Schedule& schedule, StepReport& step) {
        const double regularisation = schedule.regularisation(), length = step.length;
        double largest = 0, penalty = 0;
        for (Index i = 0; i < count(); ++i) {
            tolls_[i] -= length * slacks_.price_step[i];
            const double stretch = std::max(tolls_[i] - toll_centre_[i], 0.0);
            const double pull = regularisation * regularisation_[i] * stretch;
            largest = std::max(largest, pull * row(i).per_size);
            penalty += pull * stretch;
        }
        step.relative_violation = largest;
        step.penalty = penalty;
    }

    void move_slacks(const Schedule& schedule, double step) {
        if (count() > 0) runner_.run(&Kernels::move, costs_, slacks_, schedule.slacks(), step);
    }

    void anchor(const Schedule& schedule) { keep_needed(schedule, toll_centre_); }

    struct Fit {
        double violation = 0;        // the largest, relative to its row's size
        double excess = 0;           // the largest, in the caller's units
        double complementarity = 0;  // tolls . |usage - bounds|
        double unused = 0;           // tolls . (bounds - usage)
    };

    // Writes the tolls that are needed, and measures how they fit `flow`.
    Fit clean(const Schedule& schedule, const Vector& flow, Vector& tolls) const {
        Fit fit;
        keep_needed(schedule, tolls);
        for (Index i = 0; i < count(); ++i) {
            const double over = excess(i, flow);
            fit.violation = std::max(fit.violation, over * row(i).per_size);
            fit.excess = std::max(fit.excess, over * row(i).length);
            fit.complementarity += tolls[i] * std::abs(over);
            fit.unused -= tolls[i] * over;
        }
        return fit;
    }

    // Writes the direction in which the tolls are growing. Returns the weighted usage above which a
    // flow must break a limit by more than rounding.
    double growth(Vector& weights) const {
        double allowed = 0;
        for (Index i = 0; i < count(); ++i) {
            weights[i] = std::max(tolls_[i] - toll_centre_[i], 0.0);
            allowed += weights[i] * (row(i).bound + 1e-11 / row(i).per_size);
        }
        return allowed;
    }

  private:
    // A toll that only the barrier holds up has a slack of regularisation * toll or more. A real
    // one has next to none. Before the tolls settle the two cannot be told apart.
    void keep_needed(const Schedule& schedule, Vector& kept) const {
        const double least = 0.1 * schedule.regularisation();
        for (Index i = 0; i < count(); ++i) {
            const bool real = slacks_.amount[i] < least * regularisation_[i] * tolls_[i];
            kept[i] = (schedule.tolls_settled() ? real : tolls_[i] > 0) ? tolls_[i] : 0;
        }
    }

    const Constraints::Row& row(Index i) const { return limits_.rows()[i]; }
    double excess(Index i, const Vector& flow) const {
        return limits_.usage(i, flow) - row(i).bound;
    }

    KernelRunner& runner_;
    Constraints limits_;
    Variables slacks_;
    Costs costs_;
    Vector tolls_, toll_centre_, regularisation_;
    double curvature_ = 0;
    bool states_priced_;
};

}  // namespace mdpcg
