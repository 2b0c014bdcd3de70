// Costs that need not be affine, as functions of an array of amounts.
#pragma once

#include <algorithm>
#include <cmath>
#include <memory>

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
// its true integral. Those are not checked, and without them the gap and the potential mean
// nothing.
class CostFunction {
  public:
    virtual ~CostFunction() = default;
    // Adds its part to each output. Slopes need only be rough.
    virtual void add(View<double> amounts, const CurveOutputs& out) const = 0;
    // True if the costs are the gradient of one convex function of all the amounts. Slopes then
    // estimate the Hessian's diagonal up to a factor, and only the integrals' sum has a meaning.
    virtual bool coupled() const { return false; }
};

// Entry i costs  intercept + scale * (x / unit)^exponent,  or  intercept + scale * log(x / unit)
// where the exponent is 0, plus whatever `function` adds.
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
            detail::require_within("exponent", i, exponent[i], 0, 100);
            detail::require_within("unit", i, unit[i], 1 / kLargestValue, kLargestValue);
            curves_.push_back({intercept[i], scale[i], exponent[i], 1 / unit[i]});
        }
    }

    Index size() const { return detail::length(curves_); }
    double intercept(Index i) const { return curves_[i].intercept; }
    bool coupled() const { return function_ && function_->coupled(); }

    // Amounts must be at least `kLeastAmount`.
    void read(const Vector& amounts, const CurveOutputs& out) const {
        for (Index i = 0; i < size(); ++i) {
            const Curve& curve = curves_[i];
            const double x = amounts[i], p = curve.exponent, rise = curve.rise(x);
            if (out.cost) out.cost[i] = curve.intercept + rise;
            if (out.slope) out.slope[i] = (p == 0 ? curve.scale : p * rise) / x;
            if (out.integral) {
                out.integral[i] =
                    x * (curve.intercept + (p == 0 ? rise - curve.scale : rise / (p + 1)));
            }
        }
        if (!function_) return;
        function_->add(amounts, out);
        for (Index i = 0; out.cost && i < size(); ++i) {
            if (std::isfinite(out.cost[i])) continue;
            detail::refuse("The cost function gives ", out.cost[i], " at its flat entry ", i,
                           ", for an amount of ", amounts[i], ", but must be finite.");
        }
    }

  private:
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
    };

    std::vector<Curve> curves_;
    std::shared_ptr<const CostFunction> function_;
};

}  // namespace mdpcg
