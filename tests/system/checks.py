"""`make test-system`: the installed service under real systemd, on real ALSA devices, in a virtual machine.

The checks of a class share one machine, and run in order.
"""

import json
import re

import images
import pytest
from machine import as_owner, booted
from running_service import CORNER, assert_walls

CONFIG = "/etc/wallsense/wallsense.toml"
INSTALLER = "/home/owner/wallsense/systemd/install.sh"
DRIVER = "/sys/bus/platform/drivers/snd_aloop"
VERSION = images.PROJECT["project"]["version"]
PLAYER = {
    "status_command": ["mpc", "status", "%state%"],
    "pause_command": ["mpc", "--quiet", "pause"],
    "resume_command": ["mpc", "--quiet", "play"],
}


@pytest.fixture(scope="session")
def present():
    return images.present()


def configure(machine, **tables):
    """Write the config anew, with these keys in these tables."""
    usual = {"audio": {"device": "hw:Array,1", "output_device": "speaker_mix"}, "sweep": {"min_interval_s": 0}}
    lines = ['profile = "device.toml"']
    for table in usual | tables:
        keys = usual.get(table, {}) | tables.get(table, {})
        lines += [f"{table}.{key} = {json.dumps(value)}" for key, value in keys.items()]
    machine.run("\n".join([f"cat >{CONFIG} <<'END'", *lines, "END"]))


def restart(machine, **tables):
    configure(machine, **tables)
    machine.run("systemctl reset-failed wallsense; systemctl restart wallsense")
    return machine.wait_for_status(lambda status: status["stage"] is None)


def settled(machine):
    """Wait until the service is idle. The guest has no NTP, so after a reboot the next sweep waits for the clock."""
    return machine.wait_for_status(lambda status: status["waiting_for"] in ("request", "clock"))


def stored(machine):
    return json.loads(machine.run("cat /var/lib/wallsense/result.json"))


def in_mid_sweep(script):
    """A shell script that asks for a measurement, and runs `script` as soon as the loudspeaker sounds."""
    return f"""rm -f /run/sounding; wallsense measure --json & asker=$!
        until [ -e /run/sounding ]; do kill -0 $asker; sleep 0.05; done
        {script}; wait $asker || true"""


def compiled_files(machine):
    return machine.run("find /opt /var /root /home /run -name '*.nbc' -printf '%p %T@\\n' | sort")


class TestFreshInstall:
    @pytest.fixture(scope="class")
    @classmethod
    def machine(cls, present):
        with booted(present) as machine:
            yield machine

    def test_first_boot_is_not_held_up_and_measures_once(self, machine):
        status = settled(machine)
        assert (status["version"], status["last_error"], status["warnings"]) == (VERSION, None, [])
        assert_walls(stored(machine)["report"], CORNER)
        tried_dbfs = stored(machine)["report"]["tried_dbfs"]
        assert (status["sequence"], tried_dbfs[0], machine.sounds()) == (1, -50, len(tried_dbfs))
        assert (machine.unit("ActiveState"), machine.unit("NRestarts")) == ("active", "0")
        started, ready = (int(machine.unit(f"{name}TimestampMonotonic")) for name in ("InactiveExit", "ActiveEnter"))
        print(f"\nReady {(ready - started) / 1e6:.1f} s after its start.")

    def test_no_command_compiles_again(self, machine):
        before = compiled_files(machine)
        assert "fault" not in [finding["verdict"] for finding in machine.wallsense("doctor")["findings"]]
        sounds = machine.sounds()
        machine.attempt("wallsense calibrate --quick --yes --level -18 --output /root/quick.toml")
        assert machine.sounds() > sounds
        machine.run(as_owner("wallsense measure --save ~/take"))
        assert json.loads(machine.run("cat /home/owner/take/measurement.json"))["version"] == VERSION
        assert compiled_files(machine) == before != ""

    def test_reload_applies_a_good_config_and_refuses_a_bad_one(self, machine):
        process = machine.unit("MainPID")
        configure(machine, service={"heartbeat_s": 3})
        machine.run("systemctl reload wallsense")
        machine.wait_for_status(lambda status: status["heartbeat_s"] == 3)
        configure(machine, service={"heartbeet_s": 4})
        assert machine.attempt("systemctl reload wallsense").returncode
        assert (machine.unit("MainPID"), machine.status()["heartbeat_s"]) == (process, 3)

    def test_typo_keeps_the_unit_down_with_its_message_in_view(self, machine):
        configure(machine, sweep={"cuont": 2})
        assert machine.attempt("systemctl restart wallsense").returncode
        machine.run("sleep 12")  # longer than RestartSec
        assert [machine.unit(name) for name in ("ActiveState", "NRestarts", "ExecMainStatus")] == ["failed", "0", "2"]
        assert "cuont" in machine.unit("StatusText")

    def test_slow_worker_outlasts_a_short_deadline(self, machine):
        assert restart(machine, service={"deadline_s": 1})["last_error"] is None
        assert_walls(machine.wallsense("measure"), CORNER)

    def test_card_number_that_does_not_exist_is_missing(self, machine):
        restart(machine, audio={"device": "hw:7"})
        assert machine.wallsense("measure")["error"]["code"] == "device_missing"

    @pytest.mark.parametrize(("output", "spare"), [("hw:Speaker,0", "snd-dummy"), ("speaker_mix", "snd-virmidi")])
    def test_card_unplugged_in_mid_sweep_is_lost_and_works_under_its_next_number(self, machine, output, spare):
        number = machine.run("readlink /proc/asound/Speaker")
        restart(machine, audio={"output_device": output})
        reply = json.loads(machine.run(in_mid_sweep(f"echo snd_aloop.0 >{DRIVER}/unbind")))
        assert reply["error"]["code"] == "device_lost", reply
        assert machine.wallsense("measure")["error"]["code"] == "device_missing"
        machine.run(f"modprobe {spare}; echo snd_aloop.0 >{DRIVER}/bind; systemctl restart room; sleep 3")
        assert machine.run("readlink /proc/asound/Speaker") != number
        assert_walls(machine.wallsense("measure"), CORNER)

    def test_watchdog_restarts_a_stalled_service_and_the_player_it_had_paused(self, machine):
        machine.run("systemctl start mpd; mpc --wait update; mpc add /; mpc repeat on; mpc play")
        restart(machine, player=PLAYER)
        process = machine.unit("MainPID")
        machine.run(f"""wallsense measure >/dev/null 2>&1 &
            until [ "$(mpc status %state%)" = paused ]; do sleep 0.1; done; kill -STOP {process}""")
        machine.run(f"while [ -e /proc/{process} ]; do sleep 1; done")
        settled(machine)
        assert (machine.unit("NRestarts"), machine.run("mpc status %state%")) == ("1", "playing")

    def test_it_measures_and_listens_in_512_mb_beside_a_player(self, machine):
        """The simulated room and the test's agent use some of the memory too."""
        machine.run("systemd-run --unit=memory sh -c 'while :; do grep MemAvail /proc/meminfo; sleep 0.2; done'")
        assert_walls(machine.wallsense("measure"), CORNER)
        before = stored(machine)["sequence"]
        restart(machine, player=PLAYER, listen={"enabled": True, "reference_channels": [6]})
        machine.wait_for_status(lambda status: status["waiting_for"] == "move")
        heard = stored(machine)
        assert (heard["sequence"], heard["report"]["source"]) == (before + 1, "programme")
        assert_walls(heard["report"], CORNER)
        assert_walls(machine.wallsense("measure"), CORNER)
        status = machine.wait_for_status(lambda status: status["waiting_for"] == "move")
        assert machine.run("mpc status %state%") == "playing"
        assert machine.run("grep oom_kill /proc/vmstat") == "oom_kill 0"
        free_kib = re.findall(r"(\d+) kB", machine.run("systemctl stop memory mpd; journalctl -u memory -o cat"))
        print(f"\nAt least {min(map(int, free_kib)) * 1024 / 1e6:.0f} MB stayed free. Dropouts: {status['dropouts']}.")

    def test_one_command_shares_the_page_which_takes_a_file_and_cannot_open_the_card(self, machine):
        restart(machine)
        assert machine.attempt("systemctl is-active wallsense-web").stdout.strip() == "inactive"
        secret = machine.run("wallsense web --share").split()[0].partition("#")[2]
        ask = "python3 /srv/guest/phone.py"
        machine.run(f"for _ in $(seq 60); do {ask} {secret} view && exit; sleep 1; done; false")
        assert json.loads(machine.run(f"{ask} wrong view"))["error"]["code"] == "wrong_secret"
        assert_walls(json.loads(machine.run(f"{ask} {secret} view"))["walls"], CORNER)
        assert "error" not in json.loads(machine.run(f"{ask} {secret} curve"))
        assert machine.status()["taste"]["house_curve"] == "curve.txt"
        machine.run(as_owner("wallsense taste --reset"))
        process = machine.run("systemctl show --value -p MainPID wallsense-web")
        assert machine.attempt(f"test -e /dev/snd && test ! -e /proc/{process}/root/dev/snd").returncode == 0
        assert secret not in machine.run("journalctl -b -o cat")
        resident_kib = int(machine.run(f"grep VmRSS /proc/{process}/status").split()[1])
        print(f"\nThe page's server takes {resident_kib * 1024 / 1e6:.0f} MB.")

    def test_reboot_serves_the_stored_result_in_silence_and_confirms_it_by_day(self, machine):
        restart(machine)
        before = stored(machine)["sequence"]
        machine.run("systemd-run --on-active=1 systemctl reboot")
        machine.boot_again()
        status = settled(machine)
        assert (status["sequence"], status["confirmed"], machine.sounds()) == (before, False, 0)
        assert json.loads(machine.run(as_owner("wallsense correct --current")))["filters"]
        assert status["waiting_for"] == "clock"
        assert machine.run("systemctl is-active wallsense-web") == "active"

        machine.run("date -s 03:00")
        assert (restart(machine, schedule={"trust_clock": True})["waiting_for"], machine.sounds()) == ("day", 0)
        machine.run("date -s 12:00")
        status = machine.wait_for_status(lambda status: status["confirmed"])
        assert (status["sequence"], machine.sounds()) == (before + 1, 1)
        assert (restart(machine, schedule={"trust_clock": True})["waiting_for"], machine.sounds()) == ("request", 1)
        restart(machine)

    def test_power_cut_while_the_result_is_written_leaves_the_old_or_the_new(self, machine):
        before = stored(machine)["sequence"]
        machine.run("""systemd-run chrt 90 python3 /srv/guest/cut_power.py; systemd-run wallsense measure""")
        machine.boot_again()
        status = settled(machine)
        assert status["sequence"] in (before, before + 1)
        assert (status["warnings"], machine.sounds()) == ([], 0)
        files = ["choices.json", "history.json", "level.json", "result.json", "schedule.json", "web.secret"]
        assert machine.run("ls -A /var/lib/wallsense").split() == files
        assert_walls(stored(machine)["report"], CORNER)

    def test_zeroed_block_in_the_compiled_code_is_rebuilt(self, machine):
        """Only the smallest of the files that a measurement reads is damaged, since compiling is slow in the guest."""
        files = "find /opt/wallsense -name '*.nbc'"
        machine.run(f"{files} -exec touch -a -d 2000-01-01 {{}} +")
        machine.run(as_owner("wallsense measure --save ~/read"))  # the service's own mounts record no access
        smallest = machine.run(f"{files} -newerat 2001-01-01 -printf '%s %p\\n' | sort -n").split()[1]
        machine.run(f"dd if=/dev/zero of={smallest} bs=512 seek=2 count=1 conv=notrunc")
        assert_walls(machine.wallsense("measure"), CORNER)
        assert machine.run("ls /var/cache/wallsense") == smallest.rpartition("/")[2]

    def test_purge_leaves_nothing_behind(self, machine):
        drop_in = "/home/owner/.config/pipewire/pipewire.conf.d/wallsense.conf"
        machine.run("loginctl enable-linger owner; systemctl start user@1000")
        machine.run(as_owner("systemctl --user enable --now wallsense-correct"))
        machine.run(f"for _ in $(seq 60); do [ -e {drop_in} ] && exit; sleep 1; done; false")
        machine.run(f"{INSTALLER} --purge")
        folders = "/etc /opt /usr/local /var/lib /var/cache /run/wallsense* /home/owner/.config"
        assert machine.attempt(f"find {folders} -name '*wallsense*'").stdout == ""
        assert machine.attempt("grep -l 'bin/[w]allsense' /proc/*/cmdline; getent passwd wallsense").stdout == ""


class TestUpgrade:
    @pytest.fixture(scope="class")
    @classmethod
    def machine(cls, present):
        with booted(images.last_release()) as machine:
            yield machine

    def test_running_release_is_upgraded_in_silence_and_keeps_its_files(self, machine):
        assert machine.wait_for_status(lambda status: status["sequence"])["version"] == "0.2.0"
        before, sounds, files = stored(machine), machine.sounds(), machine.run("md5sum /etc/wallsense/*.*")
        machine.run(f"rm -r /home/owner/wallsense; tar xf /dev/vdb -C /; set -a; . /etc/environment; {INSTALLER}")
        status = settled(machine)
        assert (status["version"], status["sequence"], status["warnings"]) == (VERSION, before["sequence"], [])
        assert (stored(machine)["report"], machine.sounds()) == (before["report"], sounds)
        assert machine.run("md5sum /etc/wallsense/*.*") == files
        assert json.loads(machine.run(as_owner("wallsense correct --current")))["filters"]
        assert_walls(machine.wallsense("measure"), CORNER)

    def test_removal_keeps_the_config_and_the_result(self, machine):
        machine.run(f"{INSTALLER} --remove; test -s {CONFIG}; test ! -e /opt/wallsense")
        assert machine.unit("LoadState") == "not-found"
        assert_walls(stored(machine)["report"], CORNER)

    def test_purge_keeps_the_players_config_and_the_owners_curve(self, machine):
        files = "/var/lib/wallsense-correct/camilladsp.yml /etc/wallsense/curve.txt"
        machine.run(f"""mkdir -p /var/lib/wallsense-correct; echo mine | tee {files}
            chown -R wallsense: /var/lib/wallsense-correct; {INSTALLER} --purge""")
        assert machine.run(f"cat {files}; stat -c %U:%G {files}").split() == ["mine", "mine", "root:root", "root:root"]
        assert machine.attempt(f"test -e {CONFIG}").returncode
