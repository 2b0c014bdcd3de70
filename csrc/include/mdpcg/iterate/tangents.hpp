// The affine stand-in for a term's curves in a solve.
#pragma once

#include <algorithm>
#include <cmath>
#include <numeric>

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

    // Where a barrier keeps the amounts up, a point may follow one down all the way.
    enum class Retreat { always, from_rises };

    explicit Tangents(const CostTerm& term)
        : term_(term), now_(term.size()), next_(term.size()), shift_(term.size()) {}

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
    void set_target(Index i, double amount, double shift) {
        next_.amount[i] = term_.within_room(i, amount);
        shift_[i] = shift;
    }

    // Asks every point to stay.
    void stay() {
        next_.amount = now_.amount;
        std::fill(shift_.begin(), shift_.end(), 0.0);
    }

    // Moves each point to its target, but not so far that its cost overshoots the price. A steep
    // curve's tangent would take many steps to come back from there.
    void follow(Retreat when = Retreat::always) {
        read(next_);
        term_.curves().require_convex(now_.amount, now_.cost, next_.amount, next_.cost);
        if (term_.curves().coupled()) {
            rescale_slopes();
        } else {
            for (int round = 0; round < kMostRetreats && retreat(when); ++round) read(next_);
            span_jumps();
        }
        std::swap(now_, next_);
    }

    // For the certificate, which may take the tangent at any point. The best is where the cost
    // equals the price, given to `set_target` as a shift. One Newton step in log(amount) is near
    // enough.
    void choose_support() {
        const bool fixed = term_.curves().coupled();
        for (Index i = 0; i < size(); ++i) {
            const double rate = fixed ? 0 : now_.slope[i] * now_.amount[i];
            const double step = rate > 0 ? std::clamp(shift_[i] / rate, -kMostFall, kMostRise) : 0;
            next_.amount[i] = term_.within_room(i, now_.amount[i] * std::exp(step));
        }
        term_.curves().read(next_.amount, {next_.cost.data()});
        if (!fixed && correct_support()) term_.curves().read(next_.amount, {next_.cost.data()});
        for (Index i = 0; i < size() && !fixed; ++i) {
            if (std::abs(next_.cost[i] - now_.cost[i] - shift_[i]) < std::abs(shift_[i])) continue;
            next_.amount[i] = now_.amount[i];
            next_.cost[i] = now_.cost[i];
        }
    }

    void set_support(const double* amounts) {
        for (Index i = 0; i < size(); ++i) next_.amount[i] = term_.within_room(i, amounts[i]);
        term_.curves().read(next_.amount, {next_.cost.data()});
    }

    // After either of those. It has no slopes.
    const Points& support() const { return next_; }

    // A bound on how far the potential at these amounts and costs lies above the tangents of
    // `support`. It needs no integrals, so nothing cancels.
    double excess(const Vector& amount, const Vector& cost) const {
        double total = 0;
        for (Index i = 0; i < size(); ++i) {
            total += (cost[i] - next_.cost[i]) * (amount[i] - next_.amount[i]);
        }
        return std::max(total, 0.0);
    }

    // Adds to `charge` what the slopes miss of a coupled cost's change. `flow` is a change itself,
    // or else `is_whole`, and the change is the way there from the points.
    void charge_missed(const Vector& flow, bool is_whole, Vector& charge) {
        for (Index i = 0; i < size(); ++i)
            shift_[i] = term_.rows().dot(i, flow.data()) - (is_whole ? now_.amount[i] : 0);
        read_hessian();
        for (Index i = 0; i < size(); ++i) next_.cost[i] -= now_.slope[i] * shift_[i];
        term_.charge(next_.cost, charge.data());
    }

    // How much more the potential bends on the way to this flow than its Hessian foretells.
    double bend_beyond(const Vector& flow) {
        term_.measure(flow.data(), next_.amount);
        term_.curves().read(next_.amount, {next_.cost.data()});
        double total = 0;
        for (Index i = 0; i < size(); ++i) {
            const double run = shift_[i] = next_.amount[i] - now_.amount[i];
            total += run * (next_.cost[i] - now_.cost[i]) -
                     std::abs(run * now_.cost[i]) * kGradientRounding;
        }
        read_hessian();
        return total - std::inner_product(shift_.begin(), shift_.end(), next_.cost.begin(), 0.0);
    }

  private:
    static constexpr double kDifference = 1e-5;  // of the mean amount: a step for a Hessian
    static constexpr int kMostRetreats = 8;  // each is exact for a power, so few are ever needed
    // A cost may move this multiple of its price's shift, and this share of itself for rounding.
    static constexpr double kOvershoot = 1.5, kCostRounding = 1e-9;
    // Of an amount: every smooth curve is straight there.
    static constexpr double kShortMove = 0.01;
    static constexpr double kMostFall = 200, kMostRise = 50;  // in log(amount), so exp stays finite
    // A secant shows a jump if it is this many times as steep as the tangents, and rises by this
    // share of the cost, which is more than rough slopes and rounding explain.
    static constexpr double kJumpSteepness = 1.05, kJumpShare = 1e-6;
    // A coupled cost's diagonal may fall by this factor in a step, so that a direction of high
    // curvature is remembered for a few. The whole factor stays within these bounds.
    static constexpr double kBoostDecay = 0.8, kLeastBoost = 1e-3, kMostBoost = 1e6;
    static constexpr double kGradientRounding = 1e3 * kRounding;  // of a sum over many amounts

    void read(Points& points) const {
        term_.curves().read(points.amount, {points.cost.data(), points.slope.data()});
    }

    // Leaves the Hessian's product with the shifts in the next costs. Both of its readings lie a
    // little above one point, since an amount may be near zero.
    void read_hessian() {
        double most = kLeastAmount, total = 0;
        for (Index i = 0; i < size(); ++i)
            most = std::max(most, std::abs(shift_[i])), total += now_.amount[i];
        const double reach = kDifference * total / static_cast<double>(size());
        for (const double sign : {1, -1}) {
            for (Index i = 0; i < size(); ++i) {
                const double base = std::min(now_.amount[i], term_.room()[i] - reach);
                next_.amount[i] =
                    term_.within_room(i, base + reach * std::max(sign * shift_[i], 0.0) / most);
            }
            term_.curves().read(next_.amount, {(sign > 0 ? next_.slope : next_.cost).data()});
        }
        for (Index i = 0; i < size(); ++i)
            next_.cost[i] = (next_.slope[i] - next_.cost[i]) * most / reach;
    }

    // Returns whether any point had to come back. The steps are exact for a power on the way up,
    // and for a logarithm on the way down.
    bool retreat(Retreat when) {
        bool any = false;
        for (Index i = 0; i < size(); ++i) {
            const double from = now_.amount[i], to = next_.amount[i], allowed = std::abs(shift_[i]);
            const double moved = std::abs(next_.cost[i] - now_.cost[i]);
            if (moved <= kOvershoot * allowed + kCostRounding * std::abs(now_.cost[i])) continue;
            if (std::abs(to - from) < kShortMove * from ||
                (when == Retreat::from_rises && to < from))
                continue;
            const double rate = next_.slope[i] * to;
            const double back = to > from ? to * std::pow(allowed / moved, moved / rate)
                                          : to * std::exp((moved - allowed) / rate);
            next_.amount[i] = (back - from) * (to - back) > 0 ? back : std::sqrt(from * to);
            any = true;
        }
        return any;
    }

    // A slope from differences may be rough. A support whose cost falls short of the price then
    // lowers its state's value, however little flow it has. So it moves again, along the secant.
    bool correct_support() {
        bool any = false;
        for (Index i = 0; i < size(); ++i) {
            const double moved = next_.cost[i] - now_.cost[i], share = shift_[i] / moved;
            if (!(shift_[i] - moved > kCostRounding * std::abs(now_.cost[i]) && share > 0))
                continue;
            const double step = share * std::log(next_.amount[i] / now_.amount[i]);
            next_.amount[i] = term_.within_room(
                i, now_.amount[i] * std::exp(std::clamp(step, -kMostFall, kMostRise)));
            any = true;
        }
        return any;
    }

    // A secant steeper than both tangents has passed over a jump, which the next step must heed.
    void span_jumps() {
        for (Index i = 0; i < size(); ++i) {
            const double rise = std::abs(next_.cost[i] - now_.cost[i]);
            const double run = std::abs(next_.amount[i] - now_.amount[i]);
            const double smooth = kJumpSteepness * std::max(next_.slope[i], now_.slope[i]) * run;
            if (rise > smooth + kJumpShare * std::abs(now_.cost[i]) && run > 0)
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
            noise += std::abs(run * now_.cost[i]) * kGradientRounding;
        }
        if (along > noise) boost_ = std::clamp(across / along, kBoostDecay * boost_, kMostBoost);
        boost_ = std::max(boost_, kLeastBoost);
        for (double& slope : next_.slope) slope *= boost_;
    }

    const CostTerm& term_;
    Points now_, next_;
    Vector shift_;
    double boost_ = 1;
};

}  // namespace mdpcg
