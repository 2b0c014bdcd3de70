// Costs that need not be affine, as functions of an array of amounts.
#pragma once

#include <algorithm>
#include <cmath>
#include <memory>
#include <utility>

#include "mdpcg/base/basics.hpp"

namespace mdpcg {

// Curves are read at no less than this amount, which keeps a logarithm finite.
inline constexpr double kLeastAmount = 1e-100;

// Arrays as long as the amounts. Null for what is not wanted.
struct CurveOutputs {
    double *cost = nullptr, *slope = nullptr, *integral = nullptr;
};

// A cost that the caller computes. It may throw, and solvers in several threads may call it. It
// must be finite, which is checked. It must also be continuous, must not fall, and must come with
// its true integral. Without those the gap and the potential mean nothing, and only a clear fall
// along a solver's own steps is noticed.
class CostFunction {
  public:
    virtual ~CostFunction() = default;
    // Adds its part to each output. Slopes need only be rough.
    virtual void add(View<double> amounts, const CurveOutputs& out) const = 0;
    // True if the costs are the gradient of one convex function of all the amounts. Slopes then
    // estimate the Hessian's diagonal up to a factor, and only the integrals' sum has a meaning.
    virtual bool coupled() const { return false; }
};

// With t = x / unit, entry i costs  intercept + scale * t^exponent,  plus whatever `function` adds.
// An exponent of 0 stands for log(t). One of -1 or -3 stands for 1 - (1 + t^2)^(exponent / 2):
// the chance that a driver among x finds none of `unit` riders, and its marginal cost.
class Curves {
  public:
    Curves(View<double> intercept, View<double> scale, View<double> exponent, View<double> unit,
           std::shared_ptr<const CostFunction> function = nullptr)
        : function_(std::move(function)) {
        detail::require_size("scale", scale.size, intercept.size);
        detail::require_size("exponent", exponent.size, intercept.size);
        detail::require_size("unit", unit.size, intercept.size);
        curves_.reserve(intercept.size);
        for (Index i = 0; i < intercept.size; ++i) {
            detail::require_within("intercept", i, intercept[i], -kLargestValue, kLargestValue);
            detail::require_within("scale", i, scale[i], 0, kLargestValue * kLargestValue);
            if (exponent[i] != -1 && exponent[i] != -3)
                detail::require_within("exponent", i, exponent[i], 0, kLargestExponent);
            detail::require_within("unit", i, unit[i], 1 / kLargestValue, kLargestValue);
            curves_.push_back({intercept[i], scale[i], exponent[i], 1 / unit[i]});
        }
    }

    Index size() const { return detail::length(curves_); }
    bool has_function() const { return function_ != nullptr; }
    bool coupled() const { return function_ && function_->coupled(); }

    // Returns the intercepts, and leaves zeros in their place.
    Vector take_intercepts() {
        Vector taken(size());
        for (Index i = 0; i < size(); ++i) taken[i] = std::exchange(curves_[i].intercept, 0);
        return taken;
    }

    // Amounts must be at least `kLeastAmount`.
    void read(const Vector& amounts, const CurveOutputs& out) const {
        for (Index i = 0; i < size(); ++i) curves_[i].read(amounts[i], out, i);
        add_function(amounts, out);
    }

    // The two parts of that: one entry's own curve, and what the caller's function adds to all.
    void read_built_in(Index i, double amount, double& cost, double& slope) const {
        curves_[i].read(amount, {&cost, &slope}, 0);
    }
    void add_function(const Vector& amounts, const CurveOutputs& out) const {
        if (!function_) return;
        function_->add(amounts, out);
        for (Index i = 0; out.cost && i < size(); ++i) {
            if (std::isfinite(out.cost[i])) continue;
            detail::refuse("The cost function gives ", out.cost[i], " at its flat entry ", i,
                           ", for an amount of ", amounts[i], ", but must be finite.");
        }
    }

    // Throws if the caller's function clearly fell between two readings, as no convex one does.
    void require_convex(const Vector& from, const Vector& at_from, const Vector& to,
                        const Vector& at_to) const {
        if (!function_) return;
        double rise = 0, size = 0, way = 0;
        for (Index i = 0; i < this->size(); ++i) {
            const double run = to[i] - from[i], own = (at_to[i] - at_from[i]) * run;
            rise += own;
            size = std::max({size, std::abs(at_from[i]), std::abs(at_to[i])});
            way += std::abs(run);
        }
        if (rise >= -kNoise * size * way) return;
        detail::refuse(
            "The potential is not convex: along one of the solver's steps, its slope fell by ",
            -rise, ". No gap would bound its error. Costs must not fall as their amounts rise.");
    }

  private:
    // A function may be off by this share of its largest cost, as one from finite differences is.
    static constexpr double kNoise = 1e-4;
    static constexpr double kLargestExponent = 100;  // a higher power overflows at modest amounts

    struct Curve {
        double intercept, scale, exponent, per_unit;

        double rise(double x) const {
            const double t = x * per_unit;
            if (scale == 0) return 0;
            if (exponent == 0) return scale * std::log(t);
            if (exponent == 1) return scale * t;
            if (exponent == 2) return scale * t * t;
            if (exponent == 4) return scale * (t * t) * (t * t);
            return scale * std::pow(t, exponent);
        }

        void read(double x, const CurveOutputs& out, Index i) const {
            if (exponent < 0) return read_matching(x, out, i);
            const double p = exponent, own = rise(x);
            if (out.cost) out.cost[i] = intercept + own;
            if (out.slope) out.slope[i] = (p == 0 ? scale : p * own) / x;
            if (out.integral)
                out.integral[i] = x * (intercept + (p == 0 ? own - scale : own / (p + 1)));
        }

        void read_matching(double x, const CurveOutputs& out, Index i) const {
            const double t = x * per_unit, chance = 1 / std::sqrt(1 + t * t);
            const double left = exponent == -1 ? chance : chance * chance * chance;
            if (out.cost) out.cost[i] = intercept + scale * (1 - left);
            if (out.slope) out.slope[i] = -exponent * scale * per_unit * t * left * chance * chance;
            if (out.integral) {
                const double matches = exponent == -1 ? std::asinh(t) / per_unit : x * chance;
                out.integral[i] = x * intercept + scale * (x - matches);
            }
        }
    };

    std::vector<Curve> curves_;
    std::shared_ptr<const CostFunction> function_;
};

}  // namespace mdpcg
