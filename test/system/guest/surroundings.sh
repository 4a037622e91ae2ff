#!/bin/sh
# What lies around the laptop, in network namespaces of the guest, since simulated radios only hear their own kernel.
#
#   wlan0 ~~ "home" -- bridged ------+
#   wlan0 ~~ "cafe" -- behind a NAT -+-- the router's wifi0-net
#            a WireGuard server --------- the router's vpn-net
set -e

move_cable() {
  ip link set "$(ip -br link | awk "/$1/ { print \$1 }")" netns "$2" name eth0
  ip -n "$2" link set eth0 up
}

masquerade() {
  ip netns exec "$1" sysctl -qw net.ipv4.ip_forward=1
  ip netns exec "$1" nft "table ip nat { chain out { type nat hook postrouting priority 100; ip saddr $2 masquerade; }; }"
}

modprobe mac80211_hwsim radios=3
udevadm settle
ip netns add air
ip netns add vpn
move_cable 52:54:00:00:00:01 air
move_cable 52:54:00:00:00:03 vpn
for phy in phy1 phy2; do iw phy $phy set netns name air; done

ip -n air -batch - <<END
link add home up type bridge
link set eth0 master home
address add 192.168.1.2/24 dev home
route add default via 192.168.1.1
address add 192.168.7.1/24 dev wlan2
END
masquerade air 192.168.7.0/24
for network in 'home wlan1 bridge=home' 'cafe wlan2'; do
  set -- $network
  printf '%s\n' "ssid=$1" "interface=$2" "$3" hw_mode=g channel=1 wpa=2 wpa_key_mgmt=WPA-PSK rsn_pairwise=CCMP \
    wpa_passphrase=laboratory > "/run/$1.conf"
done
ip netns exec air dnsmasq --interface=wlan2 --no-resolv --server=192.168.1.1 --dhcp-range=192.168.7.10,192.168.7.99 --no-ping

ip -n vpn -batch - <<END
address add 198.18.9.2/24 dev eth0
route add default via 198.18.9.1
link add wg0 up type wireguard
address add 10.9.0.1/24 dev wg0
END
ip netns exec vpn wg setconf wg0 /etc/wireguard/server
masquerade vpn 10.9.0.0/24
