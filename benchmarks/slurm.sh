#!/bin/sh
# Runs the SLURM recipe of docs/scale.md on a cluster of one node, and compares its solutions with those of threads.
#
#   benchmarks/slurm.sh PYTHON
#
# It needs root, dask-jobqueue in that Python, and Debian's slurmctld, slurmd, slurm-client, munge and iproute2. All of it
# runs in namespaces of its own, whose only network is loopback, and whose processes end with this script.
set -eu

if [ "${1:-}" != --inside ]; then
    exec unshare --net --uts --pid --fork --kill-child --mount-proc "$0" --inside "$@"
fi
python=$2
here=$(dirname "$(realpath "$0")")
ip link set lo up
# SLURM resolves no address on a machine whose only one is 127.0.0.1.
ip address add 127.0.0.2/8 dev lo
hostname localhost
folder=$(mktemp -d)
trap 'rm -rf "$folder"' EXIT
chmod 755 "$folder"
cd "$folder"
mkdir state spool shared

# The node claims the cores and the memory that the recipe's four jobs ask for.
cat > slurm.conf <<CONF
ClusterName=schurwalk
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthInfo=socket=$folder/munge.socket
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
StateSaveLocation=$folder/state
SlurmdSpoolDir=$folder/spool
SlurmctldPidFile=$folder/slurmctld.pid
SlurmdPidFile=$folder/slurmd.pid
SlurmctldLogFile=$folder/slurmctld.log
SlurmdLogFile=$folder/slurmd.log
NodeName=localhost NodeAddr=127.0.0.1 CPUs=32 RealMemory=131072
PartitionName=all Nodes=localhost Default=YES MaxTime=INFINITE State=UP
CONF
export SLURM_CONF="$folder/slurm.conf"
mungekey --create --keyfile munge.key
munged --force --key-file "$folder/munge.key" --socket "$folder/munge.socket" \
    --pid-file "$folder/munged.pid" --log-file "$folder/munged.log" --seed-file "$folder/munged.seed"
slurmctld
slurmd
timeout 60 sh -c 'until sinfo --noheader --states idle | grep -q idle; do sleep 1; done'

DASK_JOBQUEUE__SLURM__INTERFACE=lo "$python" "$here/slurm_recipe.py" "$folder/shared"
