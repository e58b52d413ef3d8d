package integration

import (
	"fmt"
	"testing"
)

func TestTar(t *testing.T) {
	t.Parallel()
	needOddTree(t)
	v := mounted(t)
	const flags = "--format=pax --xattrs --xattrs-include='*' --acls --numeric-owner --warning=no-timestamp"
	v.sh(oddTree + "tar -cS " + flags + " odd | tar -xp " + flags + " -C mnt")
	v.twice(func() {
		v.sh("rm -rf out; mkdir out; tar -cS " + flags + " -C mnt odd | tar -xp " + flags + " -C out")
		list(t, v.dir+"/odd", withMtimes).expectAt(t, v.dir+"/out/odd", withMtimes)
	})
}

func TestGit(t *testing.T) {
	t.Parallel()
	needTools(t, "git")
	v := mounted(t)
	v.sh(fmt.Sprintf(`export GIT_CONFIG_GLOBAL=/dev/null; git() { command git -c user.name=test -c user.email=test@example.com "$@"; }
		cp -r --no-preserve=mode %q mnt/repo; cd mnt/repo
		git init -q -b main; git add .; git commit -qm first
		git checkout -qb other; git rm -qr json; sed -i s/func/fn/ xml/*.go; git commit -qam second
		git checkout -q main; git merge -q other; git gc -q; git clone -q . ../clone`, goSource(t)+"/encoding"))
	v.twice(func() {
		// diff-files trusts the index's inode numbers and times, and reads nothing.
		v.sh("for repo in repo clone; do git -C mnt/$repo fsck --full --strict; git -C mnt/$repo diff-files --exit-code; done")
		v.sh("diff -r -x .git mnt/repo mnt/clone; test ! -e mnt/clone/json")
	})
}

func TestSQLiteInWALMode(t *testing.T) {
	t.Parallel()
	needTools(t, "sqlite3")
	v := mounted(t)
	v.try("sqlite3 mnt/db 'pragma journal_mode=wal; create table t(writer, n, filler); create index i on t(n)'").expect(t, 0, "wal")
	v.sh(`write() {
			for n in $(seq 150); do echo "insert into t values($1, $n, hex(randomblob(2000)));"; done |
				sqlite3 -bail -cmd '.timeout 60000' mnt/db
		}
		write 1 & first=$!; write 2; wait $first
		sqlite3 mnt/db 'delete from t where n % 3 = 0; vacuum'`)
	v.twice(func() {
		v.try("sqlite3 mnt/db 'pragma integrity_check; select count(*), sum(n) from t'").expect(t, 0, "ok\n200|15000\n")
	})
}
