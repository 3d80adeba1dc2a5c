/*
 * Boots the little kernel with the checker on, and enables TDX as KVM does. The script judges the
 * log. Linux's code keeps its state in globals, so each boot is a process.
 */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include <tdxsim/check.h>
#include <tdxsim/fault.h>
#include <tdxsim/tdxsim.h>

#include "kernel.h"

static const struct mishap {
    const char *name;
    uint32_t flags;
    struct tdxsim_fault fault;
    bool stray_store;
} mishaps[] = {
    {"none"},
    {"no-module", TDXSIM_NO_MODULE},
    {"vmx-off", TDXSIM_VMX_OFF},
    {"little-entropy",
     .fault = {.kind = TDXSIM_FAULT_NO_ENTROPY, .leaf = "TDH.SYS.INIT", .count = 3}},
    {"key-failure",
     .fault = {.kind = TDXSIM_FAULT_KEY_PROGRAMMING, .leaf = "TDH.SYS.KEY.CONFIG", .nth = 2}},
    {"stray-store", .stray_store = true},
};

static const struct mishap *find_mishap(const char *name)
{
    for (size_t i = 0; i < sizeof(mishaps) / sizeof(mishaps[0]); i++) {
        if (strcmp(name, mishaps[i].name) == 0)
            return &mishaps[i];
    }
    return NULL;
}

static int enable_on_cpu(void *arg)
{
    (void)arg;
    return tdx_cpu_enable();
}

static int enable(void)
{
    int error = 0;

    tdx_init();
    for (int cpu = 0; cpu < cpu_count() && !error; cpu++)
        error = cpu_call(cpu, enable_on_cpu, NULL);
    return error ? error : tdx_enable();
}

/* Linux asks the module whose a page is, which works only if the page's TDMR is initialised. */
static void describe(const char *what, unsigned long pa)
{
    kernel_log("boot: %s is %s\n", what,
               tdx_dump_mce_info(&(struct mce){pa}) ? "private" : "not private");
}

static void boot(struct tdxsim *sim, const struct mishap *mishap)
{
    struct tdxsim_fault fault = mishap->fault;

    fault.size = sizeof(fault);
    if (fault.kind)
        kernel_must(sim, tdxsim_inject(sim, &fault));
    kernel_must(sim, tdxsim_check_start(sim, &TDXSIM_CHECKER(.print = true)));
    cpu_boot(sim);
    memory_boot(sim);

    int error = enable();
    kernel_log("boot: result %d\n", error);
    if (error) {
        kernel_log("boot: %s memory is left allocated\n", memory_latest() ? "some" : "no");
        return;
    }

    unsigned long pamt = memory_latest();
    describe("the last PAMT", pamt);
    describe("the page below it", pamt - TDXSIM_PAGE_SIZE);
    if (mishap->stray_store) {
        void *pointer;

        kernel_must(sim, tdxsim_pin(sim, pamt, 1, &pointer));
        *(char *)pointer = 1;
        kernel_must(sim, tdxsim_unpin(sim, pamt));
    }
}

int main(int argc, char **argv)
{
    const struct mishap *mishap = argc == 3 ? find_mishap(argv[2]) : NULL;
    struct tdxsim_error error;
    struct tdxsim *sim;

    if (!mishap) {
        fprintf(stderr, "usage: %s PROFILE MISHAP\n", argv[0]);
        return EXIT_FAILURE;
    }
    if (tdxsim_create(&TDXSIM_CONFIG(.profile = argv[1], .flags = mishap->flags), &sim, &error)) {
        fprintf(stderr, "%s\n", error.message);
        return EXIT_FAILURE;
    }
    boot(sim, mishap);
    kernel_must(sim, tdxsim_check_leaks(sim));
    kernel_log("boot: faults struck: %llu\n", (unsigned long long)tdxsim_faults_struck(sim));
    kernel_log("boot: checker findings: %llu\n",
               (unsigned long long)tdxsim_check_count(sim, TDXSIM_CHECK_ALL));
    tdxsim_destroy(sim);
    return kernel_warnings() ? EXIT_FAILURE : EXIT_SUCCESS;
}
