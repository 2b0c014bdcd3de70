// Keeps a second thread out of a workspace.
#pragma once

#include <unistd.h>

#include <atomic>
#include <stdexcept>

namespace mdpcg::python {

// The process one of whose threads is at work in a workspace, or 0.
using Holder = std::atomic<pid_t>;

class Claim {
  public:
    explicit Claim(Holder& holder) : holder_(holder) {
        const pid_t process = getpid();
        pid_t found = 0;
        if (holder.compare_exchange_strong(found, process)) return;
        throw std::runtime_error(
            found == process ? "This solver or set of kernels is in use. Give each thread one of "
                               "its own; they can share the game."
                             : "Another thread was using this solver or set of kernels when the "
                               "process forked. Make a new one from the same game.");
    }
    Claim(const Claim&) = delete;
    ~Claim() { holder_ = 0; }

  private:
    Holder& holder_;
};

}  // namespace mdpcg::python
