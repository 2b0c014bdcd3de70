// The linear system of a Newton step, solved by preconditioned conjugate gradients.
#pragma once

#include <algorithm>
#include <utility>

#include "mdpcg/base/stop_condition.hpp"
#include "mdpcg/linear/slow_modes.hpp"

namespace mdpcg {

// The preconditioner is (Pi + L) Pi^-1 (Pi + L'): incomplete Cholesky in time order, where L holds
// the entries between each state and the rows it links to, and fill is kept on the diagonal Pi
// alone. L is never stored. Back-substitution yields K'p as it goes, and the product with K shares
// the forward substitution's pass (Eisenstat's trick). So a whole iteration is one backward sweep
// and one forward sweep, like a step of dynamic programming and a propagation.
//
// That factor is slow to move all of a stage's prices together, so a coarse correction is added to
// it. Its unknown for stage t lifts the values of all stages up to t, which changes only that
// stage's pairs. Its matrix is therefore diagonal. `SlowModes` adds a second.
class ConjugateGradients final : public LinearSolver {
  public:
    // It solves systems of this one's size.
    ConjugateGradients(KernelRunner& runner, const NewtonSystem& system, Scratch& scratch)
        : runner_(runner),
          k_(system, scratch),
          modes_(runner, k_),
          lifts_(runner.network().horizon()) {}

    // Call this before each solve of a game, and `forget` too unless it may gain from the last.
    void begin() { last_norm_ = kInfinity; }
    void forget() { modes_.forget(); }

    Direction solve(const LinearResponse& flows, NewtonSystem& system, Effort effort,
                    StopCondition& stop_condition) override {
        const Factored first = runner_.run(&Kernels::factor, flows, system, k_);
        const double share = effort.reduction * effort.reduction;
        Direction found{first.ascent};
        double norm = first.norm + start_sides(system), keep = 0;
        norm += start_stages(share * norm, effort.largest_amount);
        modes_.start();
        norm += modes_.project();
        const double target = share * std::clamp(last_norm_, kLeastOfGrown * norm, norm);
        last_norm_ = norm;
        while (norm > target && found.inner_steps < effort.most_steps && !stop_condition.stop()) {
            modes_.turn(keep, norm);
            double energy = search_sides(system);
            energy += runner_.run(&Kernels::sweep_backward, flows, system, k_);
            if (!(energy > 0 && energy < kInfinity)) break;
            const double step = norm / energy, previous = norm;
            norm = runner_.run(&Kernels::sweep_forward, flows, system, k_, step);
            norm += step_sides_and_stages(system, step);
            norm += modes_.project();
            modes_.note(step);
            keep = norm / previous;
            found.ascent += step * previous;
            ++found.inner_steps;
        }
        found.unsolved =
            found.inner_steps > 0 ? (found.ascent - first.ascent) * norm / last_norm_ : norm;
        modes_.learn();
        add_lifts(system.row_step);
        return found;
    }

  private:
    // The factor does part of the coarse correction's work.
    static constexpr double kCoarseWeight = 0.3;
    // A residual that has grown since the last solve is mostly easy, and would hide the hard part
    // that was left. So the target goes by the last norm, down to this share of the new one.
    static constexpr double kLeastOfGrown = 0.01;
    // A stage's total is off by this share of the mass. The coarse correction is dropped when that
    // makes up more than the given share of the target.
    static constexpr double kStageRounding = 100 * kRounding, kMostNoise = 0.01;

    void add_lifts(Vector& row_step) const {
        const Index width = runner_.network().layout().rows();
        double lifted = 0;
        for (Index stage = detail::length(lifts_) - 1; stage >= 0; --stage) {
            lifted += lifts_[stage];
            for (Index row = stage * width; row < (stage + 1) * width; ++row)
                row_step[row] += lifted;
        }
    }

    // These return their part of the residual's norm, or of the search direction's energy.

    double start_sides(NewtonSystem& system) {
        double norm = 0;
        for (Index i = 0, row = system.first_side; i < system.sides(); ++i, ++row) {
            k_.pivot[row] += system.diagonal[i];
            k_.inverse_pivot[row] = 1 / k_.pivot[row];
            k_.residual[row] = (k_.residual[row] + system.offset[i]) * k_.inverse_pivot[row];
            system.row_step[row] = 0;
            norm += k_.pivot[row] * k_.residual[row] * k_.residual[row];
        }
        return norm;
    }

    double start_stages(double target, double largest_amount) {
        double norm = 0, noise = 0;
        for (Index t = 0, row = k_.first_stage; t < detail::length(lifts_); ++t, ++row) {
            const double mass = runner_.network().mass_at(t),
                         error = kStageRounding * std::max(mass, largest_amount);
            k_.pivot[row] = runner_.stage_sum(t, 1) / kCoarseWeight;
            k_.inverse_pivot[row] = k_.pivot[row] > 0 ? 1 / k_.pivot[row] : 0;
            k_.residual[row] = (mass - runner_.stage_sum(t, 0)) * k_.inverse_pivot[row];
            lifts_[t] = 0;
            norm += k_.pivot[row] * k_.residual[row] * k_.residual[row];
            noise += error * error * k_.inverse_pivot[row];
        }
        if (noise < kMostNoise * target) return norm;
        for (Vector* array : {&k_.pivot, &k_.inverse_pivot, &k_.residual})
            std::fill(array->begin() + k_.first_stage, array->end(), 0.0);
        return 0;
    }

    double search_sides(const NewtonSystem& system) {
        double energy = 0;
        for (Index i = 0, row = system.first_side; i < system.sides(); ++i, ++row) {
            k_.rows[row] = k_.search[row];
            energy += system.diagonal[i] * k_.search[row] * k_.search[row];
        }
        return energy;
    }

    double step_sides_and_stages(NewtonSystem& system, double step) {
        double norm = 0;
        for (Index i = 0, row = system.first_side; i < system.sides(); ++i, ++row) {
            const double image = k_.rows[row] + system.diagonal[i] * k_.search[row];
            system.row_step[row] += step * k_.search[row];
            k_.residual[row] -= step * image * k_.inverse_pivot[row];
            norm += k_.pivot[row] * k_.residual[row] * k_.residual[row];
        }
        for (Index t = 0, row = k_.first_stage; t < detail::length(lifts_); ++t, ++row) {
            lifts_[t] += step * k_.search[row];
            k_.residual[row] -= step * runner_.stage_sum(t, 0) * k_.inverse_pivot[row];
            norm += k_.pivot[row] * k_.residual[row] * k_.residual[row];
        }
        return norm;
    }

    KernelRunner& runner_;
    Krylov k_;
    SlowModes modes_;
    Vector lifts_;  // by stage, over all steps
    double last_norm_ = kInfinity;
};

// Conjugate gradients in the place of a factor.
class IterativeSubstitution final : public FactoredSolver {
  public:
    explicit IterativeSubstitution(ConjugateGradients& gradients) : gradients_(gradients) {}

    // For each solve from now on. Starts a new count of the steps.
    void allow(Index most_steps) { most_steps_ = most_steps, steps_ = 0, fell_short_ = false; }
    Index steps() const { return steps_; }
    bool fell_short() const { return fell_short_; }

    bool factor(const Vector&, const NewtonSystem&, StopCondition& stop_condition) override {
        return !stop_condition.stop();
    }

    void substitute(const LinearResponse& flows, NewtonSystem& system, double reduction,
                    StopCondition& stop_condition) override {
        gradients_.begin();
        const Index taken =
            gradients_.solve(flows, system, {reduction, most_steps_}, stop_condition).inner_steps;
        steps_ += taken;
        fell_short_ |= taken == most_steps_;
    }

  private:
    ConjugateGradients& gradients_;
    Index most_steps_ = 0, steps_ = 0;
    bool fell_short_ = false;
};

}  // namespace mdpcg
