#!/bin/sh
# Makes the image a laptop: a user who is logged in, two known WiFi networks, a VPN that is off, and a firewall.
set -e

useradd --create-home --shell /bin/bash alice
echo 'alice ALL=(ALL) NOPASSWD: ALL' > /etc/sudoers.d/alice
cd /etc/systemd/system
mkdir getty@tty1.service.d
cat > getty@tty1.service.d/login.conf <<END
[Service]
ExecStart=
ExecStart=-/sbin/agetty --autologin alice %I
END
cat > surroundings.service <<END
[Unit]
Before=NetworkManager.service wpa_supplicant.service
[Service]
Type=oneshot
RemainAfterExit=yes
ExecStart=/bin/sh /srv/test/surroundings.sh
END
cat > access-points.service <<END
[Unit]
Requires=surroundings.service
After=surroundings.service
[Service]
ExecStart=/usr/sbin/ip netns exec air hostapd /run/home.conf /run/cafe.conf
[Install]
WantedBy=multi-user.target
END

server=$(wg genkey)
client=$(wg genkey)
cat > /etc/wireguard/server <<END
[Interface]
PrivateKey = $server
ListenPort = 51820
[Peer]
PublicKey = $(echo "$client" | wg pubkey)
AllowedIPs = 10.9.0.2/32
END
cat > /etc/wireguard/office.conf <<END
[Interface]
PrivateKey = $client
Address = 10.9.0.2/24
DNS = 198.18.9.1
FwMark = 51820
[Peer]
PublicKey = $(echo "$server" | wg pubkey)
Endpoint = 198.18.9.2:51820
AllowedIPs = 0.0.0.0/0, ::/0
END

systemctl stop NetworkManager
systemctl daemon-reload
systemctl enable --now access-points
systemctl restart NetworkManager getty@tty1
for network in home cafe; do
  nmcli connection add type wifi con-name $network ssid $network wifi-sec.key-mgmt wpa-psk wifi-sec.psk laboratory
done
nmcli connection modify home connection.autoconnect-priority 1
ufw --force enable
