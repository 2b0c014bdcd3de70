// Keeps subnormal numbers, which many CPUs handle a hundred times slower, out of a computation.
#pragma once

#if defined(__x86_64__)
#include <xmmintrin.h>
#endif

namespace mdpcg::detail {

// While one lives, this thread's results underflow to zero.
class FlushToZero {
  public:
    FlushToZero(const FlushToZero&) = delete;
#if defined(__x86_64__)
    FlushToZero() : before_(_mm_getcsr()) { _mm_setcsr(before_ | _MM_FLUSH_ZERO_ON); }
    ~FlushToZero() { _mm_setcsr(before_); }

  private:
    unsigned before_;
#else
    FlushToZero() {}
    ~FlushToZero() {}
#endif
};

}  // namespace mdpcg::detail
