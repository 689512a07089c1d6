#!/bin/sh
# Delivers the packets that divert.nft marks to this machine, whatever their destination.
set -eu

for family in -4 -6; do
    ip "$family" route replace local default dev lo table 7100
    ip "$family" rule list fwmark 0x4c48 | grep -q . || ip "$family" rule add fwmark 0x4c48 lookup 7100
done
