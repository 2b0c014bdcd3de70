// The links' flows, and the prices that all classes pay there.
#pragma once

#include "mdpcg/model/curves.hpp"
#include "mdpcg/roads/graph.hpp"

namespace mdpcg::roads {

// A price is the cost, plus a toll of  max(0, multiplier + stiffness * (flow - cap)),  as in an
// augmented Lagrangian. Flows include the preloaded traffic.
class LinkCosts {
  public:
    struct Link {
        double price, slope, flow;
        double read_at;  // the flow at which the price was last exact
    };

    // The curves must outlive it.
    LinkCosts(const Curves& curves, View<double> caps)
        : curves_(curves), links_(curves.size()), cap_of_(curves.size(), kNone) {
        detail::require_size("caps", caps.size, curves.size());
        for (Id link = 0; link < caps.size; ++link) {
            detail::require_within("caps", link, caps[link], 0, kInfinity);
            if (caps[link] == kInfinity) continue;
            cap_of_[link] = static_cast<Id>(caps_.size());
            caps_.push_back({link, caps[link]});
        }
        if (!has_function()) return;
        for (Vector* each : {&amounts_, &own_costs_, &own_slopes_}) each->resize(links_.size());
    }

    const Link& operator[](Id link) const { return links_[link]; }
    Index size() const { return detail::length(links_); }
    // A caller's function is read for all links at once, and between readings by its tangent.
    bool has_function() const { return curves_.has_function(); }

    // Follows the tangent while the flow stays near. Returns whether it did.
    bool move(Id id, double change) {
        Link& link = links_[id];
        link.flow += change;
        link.price += link.slope * change;
        if (std::abs(link.flow - link.read_at) <= kNear * link.read_at && cap_of_[id] == kNone)
            return true;
        read(id);
        return false;
    }

    // How much more traffic a link's tangent roughly holds for.
    double reach(Id link) const { return kFar * std::max(links_[link].flow, usual_flow_); }

    template <class Flow>
    void set_flows(Flow flow) {
        usual_flow_ = 0;
        for (Id link = 0; link < size(); ++link) usual_flow_ += links_[link].flow = flow(link);
        usual_flow_ /= static_cast<double>(size());
        read_function();
        for (Id link = 0; link < size(); ++link) read(link);
    }

    // Makes the prices exact again, to within rounding.
    void refresh() {
        if (has_function()) return set_flows([&](Id link) { return links_[link].flow; });
        for (Id id = 0; id < size(); ++id) {
            if (std::abs(links_[id].flow - links_[id].read_at) > kSame * links_[id].read_at)
                read(id);
        }
    }

    // Both are by link.
    void set_tolls(View<double> multipliers, View<double> stiffnesses) {
        detail::require_size("multipliers", multipliers.size, size());
        detail::require_size("stiffnesses", stiffnesses.size, size());
        for (Cap& cap : caps_) {
            detail::require_within("multipliers", cap.link, multipliers[cap.link], 0, kInfinity);
            detail::require_within("stiffnesses", cap.link, stiffnesses[cap.link], 0, kInfinity);
            cap.multiplier = multipliers[cap.link];
            cap.stiffness = stiffnesses[cap.link];
            read(cap.link);
        }
    }

    double toll(Id link) const {
        return cap_of_[link] == kNone ? 0 : caps_[cap_of_[link]].toll(links_[link].flow);
    }

    // Takes the tolls as the multipliers. Returns the most that one moved, as a flow over its cap.
    double follow_tolls(double least_size) {
        double most = 0;
        for (Cap& cap : caps_) {
            const double toll = cap.toll(links_[cap.link].flow);
            if (toll == cap.multiplier) continue;
            const double size = std::max(cap.bound, least_size);
            most = std::max(most, std::abs(toll - cap.multiplier) / cap.stiffness / size);
            cap.multiplier = toll;
            read(cap.link);
        }
        return most;
    }

  private:
    // Of the flow. Within the first a tangent is off by a thousandth, and within the second by
    // rounding alone.
    static constexpr double kNear = 0.02, kSame = 1e-8;
    static constexpr double kFar = 0.1;  // there a quartic's tangent is off by a seventh

    struct Cap {
        Id link;
        double bound, multiplier = 0, stiffness = 0;

        double toll(double flow) const {
            return std::max(multiplier + stiffness * (flow - bound), 0.0);
        }
    };

    void read(Id id) {
        Link& link = links_[id];
        link.read_at = std::max(link.flow, kLeastAmount);
        curves_.read_built_in(id, link.read_at, link.price, link.slope);
        if (has_function()) {
            link.price += own_costs_[id] + own_slopes_[id] * (link.read_at - amounts_[id]);
            link.slope += own_slopes_[id];
        }
        if (const double own = toll(id); own > 0) {
            link.price += own;
            link.slope += caps_[cap_of_[id]].stiffness;
        }
    }

    void read_function() {
        if (!has_function()) return;
        for (Id link = 0; link < size(); ++link) {
            amounts_[link] = std::max(links_[link].flow, kLeastAmount);
            own_costs_[link] = own_slopes_[link] = 0;
        }
        curves_.add_function(amounts_, {own_costs_.data(), own_slopes_.data()});
    }

    const Curves& curves_;
    std::vector<Link> links_;
    std::vector<Id> cap_of_;
    std::vector<Cap> caps_;
    double usual_flow_ = 0;
    Vector amounts_, own_costs_, own_slopes_;
};

}  // namespace mdpcg::roads
