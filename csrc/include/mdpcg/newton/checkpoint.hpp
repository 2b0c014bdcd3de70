// Enough of an iterate with affine costs to return to it.
#pragma once

#include <algorithm>

#include "mdpcg/iterate/iterate.hpp"

namespace mdpcg {

class Checkpoint {
  public:
    // It takes its memory here, and only if there are limits.
    explicit Checkpoint(Iterate& iterate) : at_(iterate) {
        if (at_.limits.count() == 0) return;
        values_.reserve(at_.values.size());
        tolls_.reserve(at_.limits.count());
        flows_.reserve(at_.flows.size());
        slacks_.reserve(at_.limits.slacks().size());
    }

    // The prices have taken this step, and the amounts have yet to.
    void save(double step) {
        values_ = at_.values;
        tolls_ = at_.limits.tolls();
        foresee(at_.flows, step, flows_);
        foresee(at_.limits.slacks(), step, slacks_);
    }

    // The amounts must then respond to the prices.
    void restore() {
        at_.values = values_;
        at_.flows.amount = at_.flows.centre = flows_;
        at_.limits.return_to(tolls_, slacks_);
        at_.recompute_net_prices();
    }

  private:
    static void foresee(const Variables& v, double step, Vector& amounts) {
        amounts.resize(v.size());
        for (Index j = 0; j < v.size(); ++j) {
            amounts[j] = std::max(v.amount[j] + step * v.inverse_hessian[j] * v.price_step[j],
                                  kLeastKept * v.amount[j]);
        }
    }

    Iterate& at_;
    Vector values_, tolls_, flows_, slacks_;
};

}  // namespace mdpcg
