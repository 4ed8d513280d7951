/*
 * Keeps every leaf of an rte_sched port busy, and prints millions of packets a second, once for each sample.
 *
 *     rte-sched EAL-OPTIONS -- PIPES SAMPLES
 *
 * The tree is one subport with PIPES pipes of 16 queues. No shaper holds anything back.
 */
#include <stdio.h>
#include <stdlib.h>

#include <rte_cycles.h>
#include <rte_eal.h>
#include <rte_mbuf.h>
#include <rte_sched.h>

enum { BURST = 64, DEPTH = 64, BACKLOG = 2, LENGTH = 60 };
enum { CLASSES = RTE_SCHED_TRAFFIC_CLASSES_PER_PIPE, QUEUES = RTE_SCHED_QUEUES_PER_PIPE };

static const uint64_t RATE = 12500000000;

static struct rte_sched_port *create_port(uint32_t pipes)
{
	struct rte_sched_pipe_params pipe = {
		.tb_rate = RATE, .tb_size = 1000000, .tc_period = 10, .tc_ov_weight = 1, .wrr_weights = {1, 1, 1, 1},
	};
	struct rte_sched_subport_profile_params profile = {.tb_rate = RATE, .tb_size = 1000000, .tc_period = 10};
	struct rte_sched_subport_params subport = {
		.n_pipes_per_subport_enabled = pipes, .pipe_profiles = &pipe, .n_pipe_profiles = 1, .n_max_pipe_profiles = 1,
	};
	struct rte_sched_port_params params = {
		.name = "bench", .rate = RATE, .mtu = 1522, .frame_overhead = 24,
		.n_subports_per_port = 1, .n_pipes_per_subport = pipes,
		.subport_profiles = &profile, .n_subport_profiles = 1, .n_max_subport_profiles = 1,
	};

	for (int class = 0; class < CLASSES; class++) {
		pipe.tc_rate[class] = profile.tc_rate[class] = RATE;
		subport.qsize[class] = DEPTH;
	}
	struct rte_sched_port *port = rte_sched_port_config(&params);
	if (!port || rte_sched_subport_config(port, 0, &subport, 0))
		rte_exit(1, "the port was refused\n");
	for (uint32_t n = 0; n < pipes; n++)
		if (rte_sched_pipe_config(port, 0, n, 0))
			rte_exit(1, "pipe %u was refused\n", n);
	return port;
}

static void address(struct rte_sched_port *port, struct rte_mbuf *packet, uint32_t leaf)
{
	uint32_t queue = leaf % QUEUES, class = RTE_MIN(queue, CLASSES - 1u);

	rte_sched_port_pkt_write(port, packet, 0, leaf / QUEUES, class, queue - class, RTE_COLOR_GREEN);
}

int main(int argc, char **argv)
{
	int used = rte_eal_init(argc, argv);
	if (used < 0 || argc - used != 3)
		rte_exit(1, "usage: rte-sched EAL-OPTIONS -- PIPES SAMPLES\n");

	uint32_t leaves = atoi(argv[used + 1]) * QUEUES, random = 1;
	struct rte_sched_port *port = create_port(leaves / QUEUES);
	struct rte_mempool *pool = rte_pktmbuf_pool_create("packets", leaves * BACKLOG, 0, 0, 256, SOCKET_ID_ANY);
	struct rte_mbuf *burst[BURST];
	if (!pool)
		rte_exit(1, "there is no memory for the packets\n");

	for (uint32_t n = 0; n < leaves * BACKLOG; n++) {
		burst[0] = rte_pktmbuf_alloc(pool);
		burst[0]->pkt_len = LENGTH;
		address(port, burst[0], n % leaves);
		rte_sched_port_enqueue(port, burst, 1);
	}
	for (int sample = -1; sample < atoi(argv[used + 2]); sample++) {
		uint64_t start = rte_rdtsc(), packets = 0;

		while (rte_rdtsc() - start < rte_get_tsc_hz()) {
			int count = rte_sched_port_dequeue(port, burst, BURST);

			for (int n = 0; n < count; n++) {
				random = random * 1664525 + 1013904223;
				address(port, burst[n], (random >> 12) % leaves);
			}
			packets += rte_sched_port_enqueue(port, burst, count);
		}
		if (sample >= 0)
			printf("rate %f\n", packets / 1e6);
	}
	return 0;
}
