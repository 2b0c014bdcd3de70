// Ends a solve when its time is up, or when its caller says so.
#pragma once

#include <chrono>
#include <optional>

#include "mdpcg/base/settings.hpp"

namespace mdpcg {

// Lasts for one solve. Once it has a reason to stop, it keeps it.
class StopCondition {
  public:
    const Settings& settings;

    explicit StopCondition(const Settings& given) : settings(given), started_(timed() ? now() : 0) {
        if (!(given.tolerance > 0 && given.tolerance < kInfinity)) {
            detail::refuse("The tolerance is ", given.tolerance,
                           ", but must be finite and positive.");
        }
        require_at_least("epsilon", given.epsilon, 0);
        require_at_least("max_steps", given.max_steps, 0);
        require_at_least("threads", given.threads, 1);
        require_at_least("time_limit", given.time_limit, 0);
    }

    std::optional<Status> stop() {
        if (reason_) return reason_;
        if (settings.interrupted && settings.interrupted()) return reason_ = Status::interrupted;
        if (timed() && now() - started_ >= settings.time_limit) reason_ = Status::time_limit;
        return reason_;
    }

    // Whether enough of the time is gone that it may well run out.
    bool is_pressed() const {
        return timed() && now() - started_ >= kPressed * settings.time_limit;
    }

    // Like `stop`, before a step. `measure` returns the `Progress`, and is called only for a
    // callback.
    template <class Measure>
    std::optional<Status> stop_before_step(Measure measure) {
        if (!stop() && settings.callback && settings.callback(measure())) {
            reason_ = Status::interrupted;
        }
        return reason_;
    }

  private:
    // Leaves nine tenths of the steps to choose the best from.
    static constexpr double kPressed = 0.1;

    template <class Number>
    static void require_at_least(const char* name, Number value, int least) {
        if (!(value >= least))
            detail::refuse(name, " is ", value, ", but must be at least ", least, ".");
    }

    bool timed() const { return settings.time_limit < kInfinity; }
    static double now() {
        return std::chrono::duration<double>(std::chrono::steady_clock::now().time_since_epoch())
            .count();
    }

    double started_;
    std::optional<Status> reason_;
};

}  // namespace mdpcg
