// Lets a host give up on the set-up of a large game or solver, which has no partial result.
#pragma once

#include <functional>
#include <utility>

namespace mdpcg {

struct Interrupted {};

// While one lives, this thread's interruption points throw `Interrupted` if `wanted` says so. They
// are passed for each stage of a network, for runs of limits, and for each large array that is
// allocated.
class InterruptionScope {
  public:
    explicit InterruptionScope(std::function<bool()> wanted)
        : wanted_(std::move(wanted)), outer_(std::exchange(innermost_, this)) {}
    InterruptionScope(const InterruptionScope&) = delete;
    ~InterruptionScope() { innermost_ = outer_; }

    friend inline void interruption_point();

  private:
    static inline thread_local const InterruptionScope* innermost_ = nullptr;
    std::function<bool()> wanted_;
    const InterruptionScope* outer_;
};

inline void interruption_point() {
    const InterruptionScope* scope = InterruptionScope::innermost_;
    if (scope && scope->wanted_()) throw Interrupted{};
}

}  // namespace mdpcg
