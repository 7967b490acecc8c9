# What users do on a mount by Linux's own client. `run` runs this in the guest.
# Each check gets a directory of its own, and ends at its first command that fails.

same() { [ "$1" = "$2" ] || { echo "got '$1' instead of '$2'"; return 1; }; }

# fails TEXT COMMAND...
fails() {
    text=$1 && shift
    said=$("$@" 2>&1) && { echo "$* did not fail"; return 1; }
    case $said in *"$text"*) ;; *) echo "$*: $said" && return 1 ;; esac
}

eventually() {
    for _ in $(seq 100); do "$@" >/dev/null 2>&1 && return; sleep 0.2; done
    "$@"
}

forget_caches() { sync && echo 3 >/proc/sys/vm/drop_caches; }

new_objects_belong_to_their_maker_under_its_umask() {
    as 1000 sh -c 'umask 077 && mkdir d && touch f && mkfifo p && ln -s f l && (set -C && : >x)'
    same "$(stat -c '%u:%g:%a' d f p l x | xargs)" "1000:1000:700 1000:1000:600 1000:1000:600 1000:1000:777 1000:1000:600"
    fails 'Permission denied' as 1001 cat f
    fails 'Permission denied' as 1001 ls d
    fails 'not permitted' as 1001 rm -f f
    fails 'not permitted' as 1000 chown 1001 f
    as 1000 rm f
}

set_id_bits_follow_the_rules() {
    as 1000 sh -c 'touch f && chmod 4757 f'
    same "$(stat -c '%u:%a' f)" 1000:4757
    as 1001 sh -c 'echo more >>f'
    same "$(stat -c %a f)" 757
    mkdir shared && chown :7 shared && chmod 2777 shared
    as 1000 mkdir shared/d
    same "$(stat -c '%g:%a' shared/d)" 7:2755
}

git_works_for_a_user() {
    as 1000 env HOME=/tmp sh -c 'git init -q --template= r && cd r && seq 1000 >f && git add f &&
        git -c user.name=tester -c user.email=tester@localhost commit -qm one && git gc -q && git fsck --no-progress &&
        mv f ../f && git checkout -q f'
    cmp r/f f
}

links_and_special_files_are_counted() {
    mkdir -p d/a d/b && echo text >f && ln f d/g && ln f d/a/h && mknod c c 1 3 && mknod b b 259 70000
    rm f && forget_caches
    same "$(stat -c %h d d/g d/b | xargs) $(cat d/a/h)" "4 2 2 text"
    same "$(stat -c '%F %Hr,%Lr' c b | xargs)" "character special file 1,3 block special file 259,70000"
    same "$(stat -f -c %l .)" 255
}

a_directory_is_listed_while_it_changes() {
    mkdir d && (cd d && seq 300 | sed 's/^/a-long-name-of-which-few-fit-in-a-reply-/' | xargs touch)
    mkdir /tmp/plain && nfs-mount /tmp/plain nordirplus,rsize=4096,nosharecache
    same "$(find "/tmp/plain${PWD#/mnt}/d" -type f -delete -print | wc -l)" 300
    umount /tmp/plain && rmdir d
}

unstable_writes_outlast_a_kill_of_the_node() {
    dd if=/dev/urandom of=/tmp/source bs=1M count=4 status=none
    mkfifo /tmp/feed
    dd if=/tmp/feed of=f bs=64k conv=fsync status=none &
    exec 3>/tmp/feed
    cat /tmp/source >&3
    # This makes the client send what it has, with no COMMIT.
    stat f >/dev/null
    host kill node && host start node
    exec 3>&-
    wait $!
    forget_caches && cmp f /tmp/source
}

a_rotation_changes_no_handle() {
    mkdir d && cd d && exec 3>>log 4>lock && flock -n 4
    host ledger key rotate >/dev/null
    # A mount makes the node ask the ledger.
    mkdir /tmp/new && nfs-mount /tmp/new nosharecache && umount /tmp/new
    touch other && forget_caches
    for n in 1 2 3; do echo "old $n" >&3 && echo "new $n" >>log; done
    exec 3>&-
    same "$(xargs <log)" "old 1 new 1 old 2 new 2 old 3 new 3"
    fails '' flock -n lock true
    same "$(pwd -P)" "$PWD"
}

root_can_be_squashed() {
    touch own
    host stop node && host start node --root-squash
    touch squashed
    fails 'not permitted' chmod 777 own
    host stop node && host start node
    same "$(stat -c %u:%g squashed)" 65534:65534
}

exports_apply_also_without_the_ledger() {
    mkdir -p public/inside /tmp/public && echo text >public/inside/f
    set -- "$(stat -c %i /mnt)" "$(stat -c %i public)"
    host ledger export create all --root "$1" >/dev/null
    host ledger export create public --root "$2" --read-only --subtree-check >/dev/null
    host ledger export create far --root "$2" --allow 192.0.2.0/24 >/dev/null
    fails 'denied' nfs-mount /tmp/public '' /far
    nfs-mount /tmp/public nosharecache,noac /public
    host kill ledger && host kill node && host start node
    same "$(cat /tmp/public/inside/f)" text
    fails 'Read-only' touch /tmp/public/new
    (cd /tmp/public/inside && mv "$OLDPWD/public/inside" "$OLDPWD/outside" && fails 'Stale' cat f)
    umount /tmp/public && host start ledger
}

a_retired_key_makes_its_mount_stale() {
    host ledger key retire 1 >/dev/null
    eventually fails 'Stale' chmod 777 .
    mkdir /tmp/again && nfs-mount /tmp/again nosharecache /all
    ls /tmp/again >/dev/null
}

failed=0
for check in $(sed -n 's/^\([a-z]*_[a-z]*_[a-z_]*\)() {$/\1/p' /script); do
    (set -e; mkdir "$check"; chmod 1777 "$check"; cd "$check"; "$check")
    if [ $? = 0 ]; then echo "ok $check"; else echo "FAILED $check" && failed=1; fi
done
cd / && host stop node && host node check --server 127.0.0.1:7734 | tail -n 1
exit $failed
