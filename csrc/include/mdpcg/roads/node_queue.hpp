// The nodes that a search has yet to scan, nearest first.
#pragma once

#include "mdpcg/roads/graph.hpp"

namespace mdpcg::roads {

// Entries wait unsorted in buckets of distance, and only the nearest bucket is kept as a heap. So
// the order is exact whatever the distances are, and the heap is tiny if they fit the buckets.
class NodeQueue {
  public:
    struct Entry {
        double distance;
        Id node, next;
    };

    explicit NodeQueue(Index nodes) : firsts_(nodes + 1, kNone) {}

    // The queue must be empty. `range` is a guess at the longest distance.
    void begin(double range) {
        per_width_ = range > kLeastRange ? static_cast<double>(firsts_.size()) / range : 0;
        entries_.clear();
        bucket_ = waiting_ = 0;
    }

    void push(double distance, Id node) {
        const auto last = static_cast<double>(firsts_.size() - 1);
        const auto bucket = static_cast<Index>(std::min(distance * per_width_, last));
        if (bucket <= bucket_) return add_to_heap({distance, node, kNone});
        entries_.push_back({distance, node, firsts_[bucket]});
        firsts_[bucket] = static_cast<Id>(entries_.size() - 1);
        ++waiting_;
    }

    // The nearest node whose entry still has its distance, or `kNone`.
    Id pop(const double* distances) {
        for (;;) {
            while (!heap_.empty()) {
                std::pop_heap(heap_.begin(), heap_.end(), Farther{});
                const Entry entry = heap_.back();
                heap_.pop_back();
                if (entry.distance == distances[entry.node]) return entry.node;
            }
            if (waiting_ == 0) return kNone;
            do ++bucket_;
            while (firsts_[bucket_] == kNone);
            for (Id i = std::exchange(firsts_[bucket_], kNone); i != kNone; i = entries_[i].next) {
                --waiting_;
                if (entries_[i].distance == distances[entries_[i].node]) add_to_heap(entries_[i]);
            }
        }
    }

  private:
    static constexpr double kLeastRange = 1e-200;  // so that the buckets' number over it is finite

    struct Farther {
        bool operator()(const Entry& a, const Entry& b) const { return a.distance > b.distance; }
    };

    void add_to_heap(Entry entry) {
        heap_.push_back(entry);
        std::push_heap(heap_.begin(), heap_.end(), Farther{});
    }

    std::vector<Id> firsts_;  // of each bucket's list
    std::vector<Entry> entries_, heap_;
    double per_width_ = 0;
    Index bucket_ = 0, waiting_ = 0;
};

}  // namespace mdpcg::roads
