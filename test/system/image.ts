// A Debian system on a disk image, made of Debian's packages alone. It is built once for each list of packages.
import { execFileSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { copyFileSync, realpathSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { cached } from './cache.ts';

const SUITE = 'bookworm';
const PACKAGES = `linux-image-amd64 systemd-sysv udev kmod dbus dbus-user-session libpam-systemd sudo
  network-manager systemd-resolved wpasupplicant polkitd ufw nftables wireguard-tools hostapd iw
  dnsmasq-base iproute2 procps curl ca-certificates qemu-guest-agent libatomic1 tcpdump`.split(/\s+/);

export interface Image {
  readonly disk: string;
  readonly kernel: string;
  readonly initrd: string;
}

function imageIn(directory: string): Image {
  return { disk: join(directory, 'disk'), kernel: join(directory, 'kernel'), initrd: join(directory, 'initrd') };
}

export function debianImage(): Image {
  const name = createHash('sha256')
    .update([SUITE, ...PACKAGES].join())
    .digest('hex')
    .slice(0, 12);
  return imageIn(cached(name, build));
}

function build(directory: string): void {
  const root = join(directory, 'root');
  const { disk, kernel, initrd } = imageIn(directory);
  const options = ['--variant=apt', '--architectures=amd64', `--include=${PACKAGES.join()}`];
  // In a mount namespace of its own, so that an interrupted build leaves nothing mounted.
  execFileSync('unshare', ['--mount', 'mmdebstrap', ...options, SUITE, root], { stdio: 'inherit' });
  copyFileSync(realpathSync(join(root, 'vmlinuz')), kernel);
  copyFileSync(realpathSync(join(root, 'initrd.img')), initrd);
  execFileSync('mke2fs', ['-q', '-t', 'ext4', '-d', root, disk, '4G'], { stdio: 'inherit' });
  rmSync(root, { recursive: true });
}
