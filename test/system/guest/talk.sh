#!/bin/bash
# talk.sh tcp|udp HOST PORT: sends a number twice a second on one socket, and keeps what comes back.
exec 3<> "/dev/$1/$2/$3" 4<> <(:)
cat <&3 > "/tmp/heard-$1" &
for ((number = 1; ; number++)); do
  echo $number >&3
  read -rt 0.5 -u 4
done
