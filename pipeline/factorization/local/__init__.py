"""Local rounds: many levels inside each partition, and then joining what they leave.

        partition 0           partition 1
     o - o - o - R ======= R - o - o - o       o  an inner vertex
     |   |   |   |         |   |   |   |       R  a vertex on the rim, which has a neighbour in another partition
     o - o - o - R ======= R - o - o - o       =  an edge of the cut

Eliminating an inner vertex changes only edges inside its own partition. So each partition can run Algorithm 6
(ApproxSchur) by itself, with its rim as the terminals. What the partitions leave, together with the untouched cut, is
then a level of the whole graph, as Algorithm 1 (BlockCholesky) might have reached it.

One task for each partition takes these steps. `tasks.py` has them in this order.

1. Load the partition's rows, and mark its rim as terminals (`levels.py`).
2. In a chain's first round, eliminate vertices of low degree exactly, where that pays (`exact_rows.py`).
3. In the first round, split the edges that are left into copies, as in Lemmas 3.2 and 3.3 (`../splitting.py`).
4. Set the cut aside, and run sampled levels until few inner vertices are left (`levels.py`). Each takes an independent
   set as F, in place of Algorithm 3 (5DDSubset), and replaces it by samples of its walks, as Algorithm 4
   (TerminalWalks) does.
5. Save the rows of F, which become rows of the factor, and the graph that is left, and the cut. A chain's first round
   also saves the partition's matrix in the order that solves want (`solve_order.py`).

When all partitions are done, a second set of tasks makes the next level.

6. Join what neighbouring partitions have left, and put the cut back (`joining.py`). A rim vertex whose neighbours
   are now all in its own partition becomes inner, so the next round can eliminate it.

`../rounds.py` runs both sets of tasks. `Workspace.resumable` commits each task's result as a manifest, such as
`round-0000/eliminate-3` or `round-0000/join-1`, and a run that resumes skips the tasks that have one.

`sharing.py` lets variants of one graph share steps 1 to 5 of the first round.

This package may import `order`, and the settings, splitting and kept levels of `factorization`.
"""
