// Threads that run one function together, many thousands of times a second.
#pragma once

#include <atomic>
#include <thread>

#include "mdpcg/base/basics.hpp"

namespace mdpcg {

// Member 0 is the thread that makes the team. The others spin between jobs, so a team should last
// for one solve only. That also leaves no thread behind to trouble a fork.
class ThreadPool {
  public:
    explicit ThreadPool(Index size) : size_(size) {
        try {
            for (Index member = 1; member < size; ++member) {
                helpers_.emplace_back([this, member] { serve(member); });
            }
        } catch (...) {
            join();
            throw;
        }
    }
    ~ThreadPool() { join(); }

    // Every member calls job(member), which must not throw. Returns when all are done.
    template <class Job>
    void run(Job& job) {
        job_ = &job;
        call_ = [](void* any, Index member) { (*static_cast<Job*>(any))(member); };
        jobs_.fetch_add(1, std::memory_order_release);
        job(0);
        synchronise();
    }

    // Within a job: waits for all members, and makes their writes visible.
    void synchronise() {
        const unsigned round = barriers_.load(std::memory_order_relaxed);
        if (arrived_.fetch_add(1, std::memory_order_acq_rel) + 1 < size_) {
            return wait_for_change(barriers_, round);
        }
        arrived_.store(0, std::memory_order_relaxed);
        barriers_.store(round + 1, std::memory_order_release);
    }

  private:
    static constexpr Index kSpins = 200;  // some microseconds, which covers an uneven stage

    static void wait_for_change(const std::atomic<unsigned>& counter, unsigned old) {
        for (Index spins = 0; counter.load(std::memory_order_acquire) == old; ++spins) {
            if (spins > kSpins) std::this_thread::yield();
#if defined(__x86_64__)
            __builtin_ia32_pause();
#endif
        }
    }

    void serve(Index member) {
        for (unsigned done = 0;; ++done) {
            wait_for_change(jobs_, done);
            if (!call_) return;
            call_(job_, member);
            synchronise();
        }
    }

    void join() {
        call_ = nullptr;
        jobs_.fetch_add(1, std::memory_order_release);
        for (std::thread& helper : helpers_) helper.join();
    }

    Index size_;
    std::vector<std::thread> helpers_;
    void* job_ = nullptr;
    void (*call_)(void*, Index) = nullptr;
    alignas(64) std::atomic<unsigned> jobs_{0};
    alignas(64) std::atomic<unsigned> barriers_{0};
    alignas(64) std::atomic<Index> arrived_{0};
};

}  // namespace mdpcg
