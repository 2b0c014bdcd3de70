// The affine stand-in for a term's curves in a Newton solve.
#pragma once

#include <algorithm>
#include <cmath>

#include "mdpcg/model/cost_term.hpp"

namespace mdpcg {

// Each curve is replaced by its tangent at a point, and the points follow the amounts. So the
// solver's kernels see affine costs alone, and a user's function is called on whole arrays, a few
// times a step.
class Tangents {
  public:
    struct Points {
        Vector amount, cost, slope;
        explicit Points(Index count) : amount(count), cost(count), slope(count) {}
    };

    explicit Tangents(const CostTerm& term)
        : term_(term), now_(term.size()), next_(term.size()), gap_(term.size()) {}

    const CostTerm& term() const { return term_; }
    Index size() const { return term_.size(); }
    const Points& now() const { return now_; }

    void start(const Vector& flow) {
        term_.measure(flow.data(), now_.amount);
        next_.amount = now_.amount;
        boost_ = 1;
        read(now_);
    }

    // Asks point i to move to `amount`, where the price has moved by `shift` from its cost.
    void aim(Index i, double amount, double shift) {
        next_.amount[i] = term_.within_room(i, amount);
        gap_[i] = shift;
    }

    // Moves each point to its aim, but not so far that its cost overshoots the price. A steep
    // curve's tangent would take many steps to come back from there.
    void follow() {
        read(next_);
        if (term_.curves().coupled()) {
            rescale_slopes();
        } else {
            for (int round = 0; round < kMostRetreats && retreat(); ++round) read(next_);
            span_jumps();
        }
        std::swap(now_, next_);
    }

    // For the certificate, which may take the tangent at any point. The best is where the cost
    // equals the price, given to `aim` as a shift. One Newton step in log(amount) is near enough.
    const Vector& support() {
        const bool fixed = term_.curves().coupled();
        for (Index i = 0; i < size(); ++i) {
            const double rate = fixed ? 0 : now_.slope[i] * now_.amount[i];
            const double step = rate > 0 ? std::clamp(gap_[i] / rate, -200.0, 50.0) : 0;
            next_.amount[i] = term_.within_room(i, now_.amount[i] * std::exp(step));
        }
        term_.curves().read(next_.amount, {next_.cost.data()});
        for (Index i = 0; i < size() && !fixed; ++i) {
            if (std::abs(next_.cost[i] - now_.cost[i] - gap_[i]) < std::abs(gap_[i])) continue;
            next_.amount[i] = now_.amount[i];
            next_.cost[i] = now_.cost[i];
        }
        return next_.cost;
    }

    // A bound on how far the potential at these amounts and costs lies above the tangents of
    // `support`. It needs no integrals, so nothing cancels.
    double excess(const Vector& amount, const Vector& cost) const {
        double total = 0;
        for (Index i = 0; i < size(); ++i) {
            total += (cost[i] - next_.cost[i]) * (amount[i] - next_.amount[i]);
        }
        return std::max(total, 0.0);
    }

  private:
    static constexpr int kMostRetreats = 8;

    void read(Points& points) const {
        term_.curves().read(points.amount, {points.cost.data(), points.slope.data()});
    }

    // Returns whether any point had to come back. The steps are exact for a power on the way up,
    // and for a logarithm on the way down.
    bool retreat() {
        bool any = false;
        for (Index i = 0; i < size(); ++i) {
            const double from = now_.amount[i], to = next_.amount[i], allowed = std::abs(gap_[i]);
            const double moved = std::abs(next_.cost[i] - now_.cost[i]);
            if (moved <= 1.5 * allowed + 1e-9 * std::abs(now_.cost[i])) continue;
            if (std::abs(to - from) < 0.01 * from) continue;
            const double rate = next_.slope[i] * to;
            const double back = to > from ? to * std::pow(allowed / moved, moved / rate)
                                          : to * std::exp((moved - allowed) / rate);
            next_.amount[i] = (back - from) * (to - back) > 0 ? back : std::sqrt(from * to);
            any = true;
        }
        return any;
    }

    // A secant steeper than both tangents has passed over a jump, which the next step must heed.
    void span_jumps() {
        for (Index i = 0; i < size(); ++i) {
            const double rise = std::abs(next_.cost[i] - now_.cost[i]);
            const double run = std::abs(next_.amount[i] - now_.amount[i]);
            const double smooth = 1.05 * std::max(next_.slope[i], now_.slope[i]) * run;
            if (rise > smooth + 1e-6 * std::abs(now_.cost[i]) && run > 0)
                next_.slope[i] = rise / run;
        }
    }

    // Coupled costs give only a diagonal. It must outweigh the curvature that the steps meet.
    void rescale_slopes() {
        double along = 0, across = 0, noise = 0;
        for (Index i = 0; i < size(); ++i) {
            const double rise = next_.cost[i] - now_.cost[i];
            const double run = next_.amount[i] - now_.amount[i];
            along += rise * run;
            across += next_.slope[i] > 0 ? rise * rise / next_.slope[i] : 0;
            noise += std::abs(run * now_.cost[i]) * 1e3 * kRounding;
        }
        if (along > noise) boost_ = std::clamp(across / along, 0.8 * boost_, 1e6);
        boost_ = std::max(boost_, 1e-3);
        for (double& slope : next_.slope) slope *= boost_;
    }

    const CostTerm& term_;
    Points now_, next_;
    Vector gap_;
    double boost_ = 1;
};

}  // namespace mdpcg
