//! The multicast groups of route netlink.

/// A multicast group, which carries one kind of notification.
///
/// ```
/// use sdev::netlink::Group;
///
/// assert_eq!(Group::new(libc::RTNLGRP_LINK), Group::LINK);
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Group(u32);

impl Group {
    /// Interfaces.
    pub const LINK: Self = Self(libc::RTNLGRP_LINK);
    /// Neighbours.
    pub const NEIGHBOUR: Self = Self(libc::RTNLGRP_NEIGH);
    /// Queueing disciplines, classes and filters.
    pub const TRAFFIC_CONTROL: Self = Self(libc::RTNLGRP_TC);
    /// IPv4 addresses.
    pub const IPV4_ADDRESS: Self = Self(libc::RTNLGRP_IPV4_IFADDR);
    /// IPv4 routes.
    pub const IPV4_ROUTE: Self = Self(libc::RTNLGRP_IPV4_ROUTE);
    /// IPv4 routing rules.
    pub const IPV4_RULE: Self = Self(libc::RTNLGRP_IPV4_RULE);
    /// IPv6 addresses.
    pub const IPV6_ADDRESS: Self = Self(libc::RTNLGRP_IPV6_IFADDR);
    /// IPv6 routes.
    pub const IPV6_ROUTE: Self = Self(libc::RTNLGRP_IPV6_ROUTE);
    /// IPv6 routing rules.
    pub const IPV6_RULE: Self = Self(libc::RTNLGRP_IPV6_RULE);

    /// The group with this `RTNLGRP_*` number. The `RTMGRP_*` constants are masks, and do not fit.
    pub const fn new(number: u32) -> Self {
        Self(number)
    }

    /// The `RTNLGRP_*` number.
    pub const fn get(self) -> u32 {
        self.0
    }
}
