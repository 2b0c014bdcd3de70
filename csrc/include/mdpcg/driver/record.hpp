// The best answer of a solve so far, and what that says about stopping.
#pragma once

#include <utility>

#include "mdpcg/iterate/certifier.hpp"

namespace mdpcg {

// An answer is *due* when its route expects it to meet the tolerance. Only those decide when a
// solve ends. The others are looked at in case it is cut short, so looking changes no result that
// has converged.
class Record {
  public:
    Answer best;
    Answer trial;  // for the next to be graded

    explicit Record(const Iterate& iterate) : best(iterate), trial(iterate) {}

    void clear() {
        best.grade = best_due_ = {};
        idle_steps_ = 0;
    }

    // Considers `trial`. Returns its grade.
    Grade enter(bool due) {
        const Grade grade = trial.grade;
        const bool leads = due && note_due(grade);
        if (best_due_.met() ? leads : over(grade, best.grade) < 1) std::swap(best, trial);
        return grade;
    }

    // With `last`, no step will follow.
    bool converged(bool last) const {
        const Grade& grade = best_due_;
        const bool given_up = idle_steps_ >= kLongPatience;
        const bool sharp = grade.avoidable_ratio <= 1 || given_up ||
                           (grade.at_rounding && idle_steps_ >= kPatience);
        return grade.met() && sharp && (grade.optional_ratio <= 1 || given_up || last);
    }

    bool stalled() const {
        return !best_due_.met() && best_due_.at_rounding && idle_steps_ >= kPatience;
    }
    // Due answers since the last real gain.
    Index idle_steps() const { return idle_steps_; }

  private:
    // Less of a gain than this may be noise.
    static constexpr double kRealGain = 0.9;
    // Idle steps: at the edge of rounding, until no more is hoped for; and anywhere, until a met
    // tolerance is enough.
    static constexpr Index kPatience = 15, kLongPatience = 45;

    // A flow that has run away is dear, and so has a loose target. Hence both go by the stricter.
    static double over(const Grade& one, const Grade& other) {
        if (other.gap == kInfinity) return one.gap < kInfinity ? 0 : kInfinity;
        const double target = std::min(one.target, other.target);
        return one.ratio(target) / other.ratio(target);
    }

    bool note_due(const Grade& grade) {
        const bool polishing = best_due_.met() && best_due_.polish_ratio() > 1;
        const double ratio = grade.met() != best_due_.met() ? (grade.met() ? 0 : kInfinity)
                             : polishing ? grade.polish_ratio() / best_due_.polish_ratio()
                                         : over(grade, best_due_);
        idle_steps_ = ratio < kRealGain ? 0 : idle_steps_ + 1;
        if (ratio < 1) best_due_ = grade;
        return ratio < 1;
    }

    Grade best_due_;
    Index idle_steps_ = 0;
};

}  // namespace mdpcg
