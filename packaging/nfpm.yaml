name: rdcfs
version: ${VERSION}
arch: ${ARCH}
platform: linux
section: otherosfs
priority: optional
maintainer: the rdcfs authors
license: MIT
description: |
  transparently compressed filesystem with snapshots
  rdcfs keeps files compressed and deduplicated in a directory, and mounts them
  through FUSE as an ordinary filesystem.
recommends:
  - fuse3
contents:
  - { src: dist/stage/rdcfs, dst: /usr/bin/rdcfs }
  - { type: symlink, src: ../bin/rdcfs, dst: /usr/sbin/mount.rdcfs }
  - { type: symlink, src: ../bin/rdcfs, dst: /usr/sbin/mount.fuse.rdcfs }
  - { type: symlink, src: ../bin/rdcfs, dst: /usr/sbin/umount.fuse.rdcfs }
  - { src: dist/stage/man/*, dst: /usr/share/man/man8/ }
  - { src: dist/stage/completion.bash, dst: /usr/share/bash-completion/completions/rdcfs }
  - { src: dist/stage/completion.zsh, dst: /usr/share/zsh/vendor-completions/_rdcfs }
  - { src: dist/stage/completion.fish, dst: /usr/share/fish/vendor_completions.d/rdcfs.fish }
  - { src: packaging/systemd/*, dst: /usr/lib/systemd/system/ }
  - { src: README.md, dst: /usr/share/doc/rdcfs/README.md }
  - { src: docs/*, dst: /usr/share/doc/rdcfs/docs/ }
  - { src: LICENSE, dst: /usr/share/doc/rdcfs/copyright }
