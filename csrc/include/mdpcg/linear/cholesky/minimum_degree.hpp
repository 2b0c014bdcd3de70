// An order of elimination that keeps the factor sparse.
#pragma once

#include <algorithm>
#include <cmath>
#include <optional>

#include "mdpcg/base/stop_condition.hpp"
#include "mdpcg/linear/cholesky/cliques.hpp"
#include "mdpcg/linear/cholesky/work.hpp"

namespace mdpcg {

// Eliminates, again and again, the node that seems to cause the least fill. The graph stays a union
// of cliques, and degrees are the bounds of Amestoy, Davis and Duff (1996). The score is the
// approximate mean fill of Rothberg and Eisenstat (1998). Nodes that lie in the same cliques are
// merged, and one stands for them all with their number as its weight.
class MinimumDegree {
  public:
    // `cliques_of` is the transpose of `cliques`. The `skipped` nodes are left out of the order.
    MinimumDegree(const Cliques& cliques, const Cliques& cliques_of,
                  const std::vector<bool>& skipped)
        : nodes_(cliques_of.size()),
          members_(cliques.members),
          lists_(cliques_of.members),
          buckets_(cliques_of.size() + 1, kNoNode) {
        cliques_.reserve(cliques.size() + nodes_.size());
        for (Node c = 0; c < cliques.size(); ++c) {
            const View<Node> all = cliques[c];
            const auto kept =
                std::count_if(all.begin(), all.end(), [&](Node v) { return !skipped[v]; });
            cliques_.push_back(
                {cliques.starts[c], static_cast<Node>(all.size), static_cast<Node>(kept)});
        }
        for (Node v = 0; v < cliques_of.size(); ++v) {
            nodes_[v].first = cliques_of.starts[v];
            nodes_[v].count = static_cast<Node>(cliques_of[v].size);
            left_ += nodes_[v].weight = !skipped[v];
        }
        for (Node v = cliques_of.size() - 1; v >= 0; --v) {
            if (skipped[v]) continue;
            nodes_[v].degree = first_degree(v);
            enqueue(v, 0);
        }
        for (Vertex& node : nodes_) node.seen = kNoNode;
    }

    // Nothing if the factor would take over `most_work`, or if the solve must stop.
    std::optional<Nodes> order(double most_work, StopCondition* stop_condition) {
        Nodes order;
        order.reserve(left_);
        double spent = 0;
        for (Index round = 1; left_ > 0; ++round) {
            while (buckets_[lowest_] == kNoNode) ++lowest_;
            const Index before = detail::length(order);
            const Node rest = eliminate(buckets_[lowest_], order);
            spent += work::of_pivots(static_cast<double>(detail::length(order) - before), rest);
            if (spent > most_work) return std::nullopt;
            if (round % kPollPeriod != 0) continue;
            interruption_point();
            if (stop_condition && stop_condition->stop()) return std::nullopt;
        }
        return order;
    }

  private:
    static constexpr Index kPollPeriod = 256;  // pivots, which take well under a millisecond
    // A larger clique counts toward a first degree in full, which spares a walk over its members.
    static constexpr Node kWalkedClique = 32;

    struct Vertex {
        Node first = 0, count = 0;  // its cliques, in `lists_`
        Node weight = 0;            // 0 once it is eliminated or merged
        Node degree = 0;            // the weight of its neighbours, at most
        Node seen = kNoNode;        // the last clique that it was gathered into
        Node bucket = 0, previous = kNoNode, next = kNoNode;
        Node merged = kNoNode, last_merged = kNoNode;  // the chain of nodes that it stands for
    };

    struct Clique {
        Index first;  // its members, in `members_`
        Node count;
        Node weight;          // of its members; 0 once another has absorbed it
        Node seen = kNoNode;  // the new clique for which `outside` holds
        Node outside = 0;     // the weight of its members that are not in that one
    };

    struct Neighbour {
        std::uint32_t hash;  // of its cliques
        Node node;
    };

    View<Node> cliques_of(const Vertex& v) const { return {lists_.data() + v.first, v.count}; }

    Node first_degree(Node v) {
        Index degree = 0;
        nodes_[v].seen = v;
        for (const Node c : cliques_of(nodes_[v])) {
            const Clique& clique = cliques_[c];
            if (clique.count > kWalkedClique) {
                degree += clique.weight - 1;
                continue;
            }
            for (Index k = clique.first; k < clique.first + clique.count; ++k) {
                Vertex& other = nodes_[members_[k]];
                degree += other.seen == v ? 0 : other.weight;
                other.seen = v;
            }
        }
        return static_cast<Node>(std::min<Index>(degree, left_ - 1));
    }

    // `joined` is the weight of those neighbours that are known to be joined to each other.
    void enqueue(Node v, double joined) {
        Vertex& node = nodes_[v];
        const double degree = node.degree, fill = (degree - joined) * (degree + joined);
        const double score = std::sqrt(std::max(fill, 0.0) / node.weight);
        node.bucket = static_cast<Node>(score);
        node.previous = kNoNode;
        node.next = std::exchange(buckets_[node.bucket], v);
        if (node.next != kNoNode) nodes_[node.next].previous = v;
        lowest_ = std::min(lowest_, node.bucket);
    }

    void dequeue(const Vertex& node) {
        (node.previous == kNoNode ? buckets_[node.bucket] : nodes_[node.previous].next) = node.next;
        if (node.next != kNoNode) nodes_[node.next].previous = node.previous;
    }

    void emit(Node v, Nodes& order) {
        left_ -= std::exchange(nodes_[v].weight, 0);
        for (; v != kNoNode; v = nodes_[v].merged) order.push_back(v);
    }

    // Replaces the pivot's cliques by their union. Returns its weight.
    Node eliminate(Node pivot, Nodes& order) {
        const auto fresh = static_cast<Node>(cliques_.size());
        dequeue(nodes_[pivot]);
        emit(pivot, order);
        gather_neighbours(pivot, fresh);
        Node weight = 0;
        for (Neighbour& neighbour : neighbours_) {
            neighbour.hash = update_cliques(nodes_[neighbour.node], fresh);
            if (nodes_[neighbour.node].count == 1) emit(neighbour.node, order);
            weight += nodes_[neighbour.node].weight;
        }
        merge_twins();
        Clique made{detail::length(members_), 0, weight};
        for (const Neighbour& neighbour : neighbours_) {
            Vertex& node = nodes_[neighbour.node];
            if (node.weight == 0) continue;
            node.degree = std::min(node.degree + weight, left_) - node.weight;
            enqueue(neighbour.node, weight - node.weight);
            members_.push_back(neighbour.node);
            ++made.count;
        }
        cliques_.push_back(made);
        return weight;
    }

    // Also finds how much of each of their other cliques lies outside the new one.
    void gather_neighbours(Node pivot, Node fresh) {
        neighbours_.clear();
        for (const Node c : cliques_of(nodes_[pivot])) {
            Clique& clique = cliques_[c];
            if (std::exchange(clique.weight, 0) == 0) continue;
            for (Index k = clique.first; k < clique.first + clique.count; ++k) {
                Vertex& node = nodes_[members_[k]];
                if (node.weight == 0 || std::exchange(node.seen, fresh) == fresh) continue;
                dequeue(node);
                neighbours_.push_back({0, members_[k]});
            }
        }
        for (const Neighbour& neighbour : neighbours_) {
            const Vertex& node = nodes_[neighbour.node];
            for (const Node c : cliques_of(node)) {
                Clique& clique = cliques_[c];
                clique.outside =
                    (clique.seen == fresh ? clique.outside : clique.weight) - node.weight;
                clique.seen = fresh;
            }
        }
    }

    // Drops the cliques that the new one covers, which leaves room for it. The degree becomes a
    // bound on the neighbours outside it. Returns the hash.
    std::uint32_t update_cliques(Vertex& node, Node fresh) {
        Node *list = &lists_[node.first], kept = 0;
        Index outside = 0;
        std::uint32_t hash = 0;
        for (Node k = 0; k < node.count; ++k) {
            const Node c = list[k], beyond = cliques_[c].outside;
            const bool stays = beyond > 0;
            list[kept] = c;
            kept += stays;
            outside += stays ? beyond : 0;
            hash += stays ? static_cast<std::uint32_t>(c) : 0;
        }
        list[kept] = fresh;
        node.count = kept + 1;
        node.degree = static_cast<Node>(std::min<Index>(node.degree, outside));
        return hash;
    }

    // Lists of cliques are in rising order, so twins have equal lists.
    void merge_twins() {
        std::size_t size = 1;
        while (size < 2 * neighbours_.size()) size *= 2;
        table_.assign(size, {0, kNoNode});
        for (const Neighbour& neighbour : neighbours_) {
            Vertex& node = nodes_[neighbour.node];
            if (node.weight == 0) continue;
            const View<Node> own = cliques_of(node);
            const auto is_twin = [&](const Neighbour& other) {
                if (other.hash != neighbour.hash) return false;
                const View<Node> its = cliques_of(nodes_[other.node]);
                return std::equal(own.begin(), own.end(), its.begin(), its.end());
            };
            std::size_t at = neighbour.hash & (size - 1);
            while (table_[at].node != kNoNode && !is_twin(table_[at])) at = (at + 1) & (size - 1);
            if (table_[at].node == kNoNode) {
                table_[at] = neighbour;
                continue;
            }
            Vertex& twin = nodes_[table_[at].node];
            twin.weight += std::exchange(node.weight, 0);
            (twin.last_merged == kNoNode ? twin : nodes_[twin.last_merged]).merged = neighbour.node;
            twin.last_merged = node.last_merged == kNoNode ? neighbour.node : node.last_merged;
        }
    }

    std::vector<Vertex> nodes_;
    std::vector<Clique> cliques_;
    Nodes members_, lists_;
    Nodes buckets_;  // by score: the first of the nodes that have it
    Node lowest_ = 0, left_ = 0;
    std::vector<Neighbour> neighbours_, table_;
};

}  // namespace mdpcg
