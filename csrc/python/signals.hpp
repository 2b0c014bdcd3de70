// Ctrl-C, while the GIL is released.
#pragma once

#include <chrono>
#include <functional>

#include "gil.hpp"
#include "mdpcg/base/interruption.hpp"

namespace mdpcg::python {

// Runs Python's signal handlers now and then, and the caller's `poll`, which stops a solve by
// raising. The clock only spaces the checks out.
class SignalPoll {
  public:
    explicit SignalPoll(py::handle poll) : poll_(poll) {}

    bool operator()() {
        if (raised_ || Clock::now() < next_) return raised_;
        const HeldGil held;
        next_ = Clock::now() + kPeriod;
        raised_ = PyErr_CheckSignals() != 0;
        if (raised_ || poll_.is_none()) return raised_;
        return raised_ = !try_call(poll_, py::tuple());
    }

    bool raised() const { return raised_; }

  private:
    using Clock = std::chrono::steady_clock;
    static constexpr std::chrono::milliseconds kPeriod{50};
    Clock::time_point next_ = Clock::now() + kPeriod;
    py::handle poll_;
    bool raised_ = false;
};

// Runs a constructor of the core without the GIL. A signal handler that raises ends it.
template <class Make>
auto set_up(Make make) {
    SignalPoll watch(Py_None);
    try {
        const ReleasedGil released;
        const InterruptionScope scope(std::ref(watch));
        return make();
    } catch (const Interrupted&) {
        throw py::error_already_set();
    }
}

}  // namespace mdpcg::python
