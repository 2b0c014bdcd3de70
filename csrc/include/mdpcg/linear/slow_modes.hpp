// What conjugate gradients learn from one system, for the next.
#pragma once

#include <algorithm>
#include <array>
#include <cmath>

#include "mdpcg/kernels/runner.hpp"

namespace mdpcg {

// A few smooth directions are far slower than the rest, and they change little from one Newton
// step or warm solve to the next. Every run would spend most of its steps on finding them again. So
// a run's lowest Ritz vectors are kept, and the preconditioner gains a term of rank 1 for each. Any
// such terms leave it positive definite, so a poor one costs steps and nothing else.
class SlowModes {
  public:
    // It takes its memory here, but touches it only when it needs it.
    SlowModes(KernelRunner& runner, Krylov& k)
        : runner_(runner), k_(k), most_steps_(size() <= kMostRows ? kMostSteps : 0) {
        if (most_steps_ == 0) return;
        for (Singles& mode : modes_.all) mode.reserve(size());
        for (Singles& step : steps_) step.reserve(size());
    }

    void forget() { modes_.count = oldest_ = 0; }

    // Starts a run, once the pivots are known.
    void start() {
        taken_ = 0;
        runner_.run(&Kernels::take_roots, k_);
    }

    // Returns what the modes add to the residual's norm.
    double project() {
        if (modes_.count == 0) return 0;
        shares_ = runner_.run(&Kernels::project_on_modes, k_, modes_);
        double norm = 0;
        for (const double share : shares_.of) norm += share * share;
        return norm;
    }

    // Sets the search to `keep` times itself plus the preconditioned residual, whose norm this is.
    void turn(double keep, double norm) {
        float* record = nullptr;
        if (taken_ < most_steps_) {
            steps_[taken_].resize(size());
            record = steps_[taken_].data();
            coupling_[taken_] = keep;
        }
        runner_.run(&Kernels::turn_search, k_, modes_, shares_, keep, record, 1 / std::sqrt(norm));
    }

    // The length of the step along that search.
    void note(double length) {
        if (taken_ < most_steps_) per_length_[taken_++] = 1 / length;
    }

    // Ends a run.
    void learn() {
        if (taken_ == 0) return;
        if (count_under(kStale) < taken_) return forget();
        const Index slow =
            taken_ < kLeastSteps ? 0 : std::min<Index>(count_under(kSlow), kMostOfRun);
        for (Index i = 0; i < slow; ++i) keep(ritz_value(i));
    }

  private:
    // The steps of a run that count. Fewer tell nothing, and more gain little for their memory.
    static constexpr Index kLeastSteps = 3, kMostSteps = 16;
    static constexpr Index kMostRows = 1 << 20;  // beyond these, the tenth more memory matters more
    static constexpr Index kMostOfRun = 2;       // a run's further Ritz vectors are still rough
    // Most eigenvalues lie between 0.3 and 1.6. One under the first is lifted to the second, and no
    // further because modes overlap. One under the third counts as that, since it may be fleeting.
    static constexpr double kSlow = 0.3, kLifted = 0.45, kSlowest = 0.01;
    static constexpr double kStale = 5;  // an eigenvalue over this comes from a mode that has aged
    static constexpr int kBisections = 20;  // the recurrence magnifies an eigenvalue's error

    Index size() const { return detail::length(k_.pivot); }

    // The run's Lanczos matrix is tridiagonal.
    double diagonal(Index j) const {
        return per_length_[j] + (j > 0 ? coupling_[j] * per_length_[j - 1] : 0);
    }
    double squared_beside(Index j) const {
        return coupling_[j] * per_length_[j - 1] * per_length_[j - 1];
    }

    // How many of its eigenvalues lie under this one, by Sturm's rule.
    Index count_under(double value) const {
        Index count = 0;
        double pivot = 1;
        for (Index j = 0; j < taken_; ++j) {
            pivot = diagonal(j) - value - (j > 0 ? squared_beside(j) / pivot : 0);
            count += pivot < 0;
        }
        return count;
    }

    double ritz_value(Index rank) const {
        double low = 0, high = kSlow;
        for (int i = 0; i < kBisections; ++i)
            (count_under((low + high) / 2) > rank ? high : low) = (low + high) / 2;
        return high;
    }

    // The eigenvector follows from its last entry. In that direction the recurrence is stable.
    void keep(double value) {
        std::array<double, kMostSteps> weights{};
        double squares = weights[taken_ - 1] = 1, later = 0;
        for (Index j = taken_ - 1; j > 0; --j) {
            const double beside = std::sqrt(squared_beside(j));
            weights[j - 1] = ((diagonal(j) - value) * weights[j] - later) / beside;
            later = beside * weights[j];
            squares += weights[j - 1] * weights[j - 1];
        }
        if (!(squares < kInfinity)) return;
        const double boost = std::sqrt((kLifted / std::max(value, kSlowest) - 1) / squares);
        Singles& mode =
            modes_.all[modes_.count < Modes::kMost ? modes_.count++ : oldest_++ % Modes::kMost];
        mode.assign(size(), 0);
        for (Index j = 0; j < taken_; ++j) {
            runner_.run(&Kernels::add_singles, size(), boost * weights[j], steps_[j].data(),
                        mode.data());
        }
    }

    KernelRunner& runner_;
    Krylov& k_;
    Index most_steps_;
    Modes modes_;
    Modes::Shares shares_{};
    std::array<Singles, kMostSteps> steps_;  // the preconditioned residuals, of norm 1
    std::array<double, kMostSteps> per_length_{}, coupling_{};
    Index taken_ = 0, oldest_ = 0;
};

}  // namespace mdpcg
