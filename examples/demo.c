/*
 * A TD's whole life, with the host helpers: build it from firmware, run it, take a report and tear
 * it down. raw_vmm.c does the same with nothing but SEAMCALLs.
 *
 *     demo [FIRMWARE]
 */
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include <tdxsim/abi/report.h>
#include <tdxsim/run.h>

#define PRIVATE_GPA UINT64_C(0x40000000)
#define SHARED_GPA  UINT64_C(0x40001000) /* Without the shared bit. */
#define SERIAL_PORT 0x3f8

static const char nonce[TDXSIM_REPORTDATA_SIZE] = "a verifier's nonce";

/* ---- The guest ---- */

static void guest_main(struct tdxsim_guest *guest, void *arg)
{
    uint64_t shared = tdxsim_ghci_shared_bit(guest) | SHARED_GPA;
    struct tdxsim_tdreport report;
    struct tdxsim_regs call = {
        .rax = TDXSIM_TDG_MR_REPORT, .rcx = PRIVATE_GPA, .rdx = PRIVATE_GPA + sizeof(report)};

    (void)arg;
    /* Each OUT raises #VE, whose handler turns it into a hypercall. */
    for (const char *text = "hello from inside the TD\n"; *text; text++)
        tdxsim_guest_out(guest, SERIAL_PORT, 1, *text);

    /* The host adds this page when it is first touched, and the #VE handler accepts it. */
    tdxsim_guest_write(guest, call.rdx, nonce, sizeof(nonce));
    if (tdxsim_guest_tdcall(guest, &call) != TDXSIM_TDX_SUCCESS ||
        tdxsim_ghci_map_gpa(guest, shared, TDXSIM_PAGE_SIZE) != TDXSIM_GHCI_SUCCESS)
        tdxsim_ghci_fatal_error(guest, 1, "no report");
    tdxsim_guest_read(guest, PRIVATE_GPA, &report, sizeof(report));
    tdxsim_guest_write(guest, shared, &report, sizeof(report));
}

/* ---- The host ---- */

static void check(struct tdxsim *sim, enum tdxsim_result result)
{
    if (result != TDXSIM_OK) {
        fprintf(stderr, "demo: %s: %s\n", tdxsim_result_name(result), tdxsim_last_error(sim));
        exit(1);
    }
}

static void print_digest(const char *label, const uint8_t *digest)
{
    printf("%-10s", label);
    for (unsigned i = 0; i < TDXSIM_MEASUREMENT_SIZE; i++)
        printf("%02x", digest[i]);
    putchar('\n');
}

static enum tdxsim_action serial_port(void *arg, struct tdxsim_access *access)
{
    (void)arg;
    if (access->write && access->address == SERIAL_PORT)
        putchar((int)access->value);
    return TDXSIM_CONTINUE;
}

static struct tdxsim_vmm *bring_up(struct tdxsim *sim)
{
    struct tdxsim_platform_info info = {.size = sizeof(info)};
    struct tdxsim_vmm *vmm;

    check(sim, tdxsim_platform_info(sim, &info));
    printf("platform  %s: %u packages, %u LPs, %u private KeyIDs\n", info.profile,
           info.package_count, info.lp_count, info.private_keyid_count);
    check(sim, tdxsim_vmm_create(sim, &vmm));
    printf("module    %s, initialised over %u CMRs\n", info.module ? info.module : "built-in core",
           info.cmr_count);
    return vmm;
}

/* Runs the guest, and says whether its report describes this TD. */
static bool run(struct tdxsim *sim, struct tdxsim_td *td)
{
    struct tdxsim_program program = TDXSIM_PROGRAM(.main = guest_main, .on_ve = tdxsim_ghci_on_ve);
    struct tdxsim_stop stop = TDXSIM_STOP_INIT;
    struct tdxsim_tdreport report;
    uint8_t mrtd[TDXSIM_MEASUREMENT_SIZE];

    check(sim, tdxsim_td_mrtd(td, mrtd));
    print_digest("MRTD", mrtd);

    printf("guest     ");
    check(sim, tdxsim_guest_attach(sim, tdxsim_td_tdvpr(td, 0), &program));
    check(sim, tdxsim_td_run(td, 0, 0, &TDXSIM_RUN_OPS(.port = serial_port), &stop));
    printf("run       %" PRIu64 " TD exits\n", stop.exits);

    check(sim, tdxsim_td_read_shared(td, tdxsim_td_shared_bit(td) | SHARED_GPA, &report,
                                     sizeof(report)));
    bool sound = stop.reason == TDXSIM_STOP_FINISHED &&
                 memcmp(report.tdinfo.mrtd, mrtd, sizeof(mrtd)) == 0 &&
                 memcmp(report.reportmac.reportdata, nonce, sizeof(nonce)) == 0;
    printf("report    %s that MRTD and the guest's nonce\n", sound ? "has" : "LACKS");
    return sound;
}

int main(int argc, char **argv)
{
    const char *path = argc > 1 ? argv[1] : "/usr/share/ovmf/OVMF.fd";
    struct tdxsim_firmware *firmware;
    struct tdxsim_error error;
    struct tdxsim *sim;
    struct tdxsim_td *td;

    if (tdxsim_firmware_open(path, &firmware, &error) || tdxsim_create(NULL, &sim, &error)) {
        fprintf(stderr, "demo: %s\n", error.message);
        return 2;
    }
    struct tdxsim_vmm *vmm = bring_up(sim);

    check(sim, tdxsim_td_create(vmm, &TDXSIM_TD_CONFIG(.firmware = firmware), &td));
    check(sim, tdxsim_td_finalize(td));
    printf("TD        built from %s, with KeyID %u\n", path, tdxsim_td_keyid(td));

    bool sound = run(sim, td);

    check(sim, tdxsim_td_destroy(td));
    puts("teardown  KeyID freed, every page reclaimed");

    tdxsim_vmm_destroy(vmm);
    tdxsim_destroy(sim);
    tdxsim_firmware_close(firmware);
    return sound ? 0 : 1;
}
