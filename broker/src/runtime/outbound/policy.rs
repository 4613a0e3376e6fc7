//! Which addresses the broker may call. A till names the target, so without this it could reach
//! whatever trusts the broker's machine.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

#[derive(Clone, Copy, Debug, Default)]
pub struct AddressPolicy {
    pub allows_loopback: bool,
    pub allows_private: bool,
}

/// Cloud metadata services that are outside the link-local ranges.
const METADATA: [IpAddr; 2] = [
    IpAddr::V4(Ipv4Addr::new(100, 100, 100, 200)),
    IpAddr::V6(Ipv6Addr::new(0xfd00, 0xec2, 0, 0, 0, 0, 0, 0x254)),
];

impl AddressPolicy {
    /// It is asked about the very address that is then connected to, so DNS cannot get round it.
    pub fn allows(self, address: IpAddr) -> bool {
        let address = embedded(address);
        let (is_never, is_private) = match address {
            IpAddr::V4(v4) => {
                let [first, second, ..] = v4.octets();
                (
                    v4.is_link_local() || first == 0 || first >= 240,
                    v4.is_private() || (first == 100 && (64..128).contains(&second)),
                )
            }
            IpAddr::V6(v6) => {
                let is_of_site = matches!(v6.segments(), [0xfec0..=0xfeff, ..] | [0x64, 0xff9b, 1, ..]);
                (v6.is_unicast_link_local() || v6.is_unspecified(), v6.is_unique_local() || is_of_site)
            }
        };
        match address {
            _ if is_never || address.is_multicast() || METADATA.contains(&address) => false,
            _ if address.is_loopback() => self.allows_loopback,
            _ => self.allows_private || !is_private,
        }
    }
}

/// The IPv4 address that an IPv6 one stands for: mapped, translated, compatible, NAT64 or 6to4.
fn embedded(address: IpAddr) -> IpAddr {
    let IpAddr::V6(v6) = address else { return address };
    match v6.segments() {
        _ if v6.is_loopback() || v6.is_unspecified() => address,
        [0, 0, 0, 0, 0, 0 | 0xffff, high, low]
        | [0, 0, 0, 0, 0xffff, 0, high, low]
        | [0x64, 0xff9b, 0, 0, 0, 0, high, low]
        | [0x2002, high, low, ..] => Ipv4Addr::from_bits(u32::from(high) << 16 | u32::from(low)).into(),
        _ => address,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether it is allowed by default, with loopback too, and with neither loopback nor private.
    fn verdicts(address: &str) -> [bool; 3] {
        let policies = [(false, true), (true, true), (false, false)];
        policies.map(|(allows_loopback, allows_private)| {
            AddressPolicy { allows_loopback, allows_private }.allows(address.parse().unwrap())
        })
    }

    #[test]
    fn link_local_and_metadata_addresses_are_never_allowed_in_any_spelling() {
        let never = [
            "169.254.169.254",
            "169.254.0.1",
            "fe80::1",
            "febf::1",
            "::ffff:169.254.169.254",
            "::169.254.169.254",
            "::ffff:0:169.254.169.254",
            "64:ff9b::a9fe:a9fe",
            "2002:a9fe:a9fe::1",
            "0.0.0.0",
            "0.1.2.3",
            "::",
            "224.0.0.1",
            "ff02::1",
            "255.255.255.255",
            "100.100.100.200",
            "fd00:ec2::254",
        ];
        never.iter().for_each(|address| assert_eq!(verdicts(address), [false; 3], "{address}"));
    }

    #[test]
    fn loopback_and_private_addresses_follow_their_settings() {
        for address in ["127.0.0.1", "127.9.9.9", "::1", "::ffff:127.0.0.1"] {
            assert_eq!(verdicts(address), [false, true, false], "{address}");
        }
        for address in [
            "10.0.0.1",
            "172.16.0.1",
            "192.168.9.9",
            "100.64.0.1",
            "fd12::1",
            "fec0::1",
            "64:ff9b:1::1",
            "::ffff:10.0.0.1",
        ] {
            assert_eq!(verdicts(address), [true, true, false], "{address}");
        }
        assert_eq!([verdicts("203.0.113.7"), verdicts("2001:db8::1")], [[true; 3]; 2]);
    }
}
