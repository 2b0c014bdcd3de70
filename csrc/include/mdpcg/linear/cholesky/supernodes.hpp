// Groups an order's nodes into fronts, and counts what their factor costs without forming it.
#pragma once

#include <algorithm>
#include <utility>

#include "mdpcg/linear/cholesky/cliques.hpp"
#include "mdpcg/linear/cholesky/work.hpp"

namespace mdpcg {

// Nodes that are eliminated together, from a dense matrix that also holds `rest` later nodes.
struct Supernode {
    Node pivots, rest, parent;
};

struct Supernodes {
    Nodes order;                 // of the nodes; each supernode's are consecutive
    std::vector<Supernode> all;  // children come before their parent, subtree by subtree
    double work = 0;             // without the elements'
};

namespace detail {

// Inside it, nodes go by their position in an order.
class EliminationTree {
  public:
    // `cliques_of` is the transpose of `cliques`.
    EliminationTree(const Cliques& cliques, const Cliques& cliques_of, Nodes order)
        : count_(cliques_of.size()), order_(std::move(order)) {
        find_parents(cliques, cliques_of);
        put_in_postorder();
        count_columns(cliques);
    }

    // A child joins its parent if the zeros that it then stores cost less than a front of its own.
    Supernodes supernodes() const {
        Nodes pivots(count_, 1), top(count_);
        std::vector<double> waste(count_);
        for (Node j = 0; j < count_; ++j) {
            const Node up = parent_[j];
            top[j] = j;
            if (up == kNoNode || pivots[j] + pivots[up] > kMostPivots) continue;
            const double zeros = work::of_pivots(pivots[j], below_[up] + pivots[up]) -
                                 work::of_pivots(pivots[j], below_[j]);
            const double saved = work::of_hand_over(below_[j]);
            if (waste[j] + zeros > saved && zeros > kSlightWaste * saved) continue;
            top[j] = up;
            pivots[up] += pivots[j];
            waste[up] += waste[j] + zeros;
        }
        Supernodes found;
        Nodes group(count_);
        for (Node j = 0; j < count_; ++j) {
            if (top[j] != j) continue;
            group[j] = static_cast<Node>(found.all.size());
            found.all.push_back({pivots[j], below_[j], parent_[j]});
            found.work += work::of_pivots(pivots[j], below_[j]) + work::of_hand_over(below_[j]);
        }
        for (Node j = count_ - 1; j >= 0; --j) group[j] = group[top[j]];
        for (Supernode& s : found.all) s.parent = s.parent == kNoNode ? kNoNode : group[s.parent];
        found.order = Cliques::by_key(group, length(found.all)).members;
        for (Node& node : found.order) node = order_[node];
        return found;
    }

  private:
    // Two blocks of the factor with this many columns fill the nearest cache.
    static constexpr Node kMostPivots = 192;
    // Zeros under this share of the saving never split a supernode, whatever it has wasted before.
    static constexpr double kSlightWaste = 1.0 / 32;

    // Liu's algorithm. A path through a clique's nodes fills in to the same graph as the clique.
    void find_parents(const Cliques& cliques, const Cliques& cliques_of) {
        parent_.assign(count_, kNoNode);
        Nodes ancestor(count_, kNoNode), latest(cliques.size(), kNoNode);
        for (Node j = 0; j < count_; ++j) {
            for (const Node c : cliques_of[order_[j]]) {
                for (Node i = std::exchange(latest[c], j); i != kNoNode && i != j;) {
                    const Node next = std::exchange(ancestor[i], j);
                    if (next == kNoNode) parent_[i] = j;
                    i = next;
                }
            }
        }
    }

    // Renumbers the nodes so that each subtree is a run, which `first_` starts.
    void put_in_postorder() {
        Nodes size(count_, 1), place(count_), free_end(count_);
        for (Node j = 0; j < count_; ++j) {
            if (parent_[j] != kNoNode) size[parent_[j]] += size[j];
        }
        Nodes order(count_), parent(count_);
        first_.resize(count_);
        for (Node j = count_ - 1, roots_end = count_; j >= 0; --j) {
            Node& end = parent_[j] == kNoNode ? roots_end : free_end[parent_[j]];
            free_end[j] = place[j] = end - 1;
            first_[place[j]] = end -= size[j];
            order[place[j]] = order_[j];
            parent[place[j]] = parent_[j] == kNoNode ? kNoNode : place[parent_[j]];
        }
        order_.swap(order);
        parent_.swap(parent);
    }

    // The method of Gilbert, Ng and Peyton (1994), with each clique as a star from its first node.
    // Row i of the factor is a subtree. It adds 1 at each of its leaves, and takes 1 where two
    // branches meet and at i, so a column's count is the sum over the column's own subtree.
    void count_columns(const Cliques& cliques) {
        const Nodes position = inverse_of(order_);
        Nodes lead(cliques.size(), count_);
        for (Node c = 0; c < cliques.size(); ++c) {
            for (const Node v : cliques[c]) lead[c] = std::min(lead[c], position[v]);
        }
        const Cliques led = Cliques::by_key(lead, count_);
        Nodes last_leaf(count_, kNoNode), set(count_);
        std::iota(set.begin(), set.end(), 0);
        below_.assign(count_, 0);
        for (Node j = 0; j < count_; ++j) {
            for (const Node c : led[j]) {
                for (const Node v : cliques[c]) {
                    const Node i = position[v], previous = last_leaf[i];
                    if (i == j || previous >= first_[j]) continue;
                    Node meeting = previous == kNoNode ? i : previous;
                    while (set[meeting] != meeting) meeting = set[meeting] = set[set[meeting]];
                    ++below_[j];
                    --below_[meeting];
                    last_leaf[i] = j;
                }
            }
            if (parent_[j] == kNoNode) continue;
            set[j] = parent_[j];
            below_[parent_[j]] += below_[j];
        }
    }

    Node count_;
    Nodes order_, parent_, first_;
    Nodes below_;  // the entries of each column of the factor, under the diagonal
};

}  // namespace detail
}  // namespace mdpcg
