/*
 * A guest proves who it is: it extends an RTMR, makes a TDREPORT over a verifier's nonce, and has
 * the host turn that into a quote. With a folder as its argument, the program leaves there all that
 * a DCAP verifier needs.
 */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include <tdxsim/quote.h>
#include <tdxsim/run.h>

#define SCRATCH_GPA 0x100000 /* A private page: the report, and after it the inputs. */
#define INPUT_GPA   (SCRATCH_GPA + sizeof(struct tdxsim_tdreport))
#define BUFFER_GPA  0x200000

struct exchange {
    uint8_t nonce[TDXSIM_REPORTDATA_SIZE];
    uint64_t status;
    uint8_t quote[TDXSIM_QUOTE_MAX_SIZE];
    size_t quote_size;
};

static void guest_main(struct tdxsim_guest *guest, void *arg)
{
    static const uint8_t workload_hash[TDXSIM_MEASUREMENT_SIZE] = {0x77};
    struct exchange *exchange = arg;
    struct tdxsim_tdreport report;
    uint64_t buffer = BUFFER_GPA | tdxsim_ghci_shared_bit(guest);

    tdxsim_guest_write(guest, INPUT_GPA, workload_hash, sizeof(workload_hash));
    tdxsim_guest_tdcall(
        guest, &(struct tdxsim_regs){.rax = TDXSIM_TDG_MR_RTMR_EXTEND, .rcx = INPUT_GPA, .rdx = 3});

    tdxsim_guest_write(guest, INPUT_GPA, exchange->nonce, sizeof(exchange->nonce));
    tdxsim_guest_tdcall(
        guest,
        &(struct tdxsim_regs){.rax = TDXSIM_TDG_MR_REPORT, .rcx = SCRATCH_GPA, .rdx = INPUT_GPA});
    tdxsim_guest_read(guest, SCRATCH_GPA, &report, sizeof(report));

    tdxsim_ghci_map_gpa(guest, buffer, TDXSIM_QUOTE_BUFFER_SIZE);
    exchange->status = tdxsim_ghci_get_quote(guest, buffer, &report, sizeof(report),
                                             exchange->quote, &exchange->quote_size);
}

static void check(struct tdxsim *sim, enum tdxsim_result result)
{
    if (result == TDXSIM_OK)
        return;
    fprintf(stderr, "%s: %s\n", tdxsim_result_name(result), tdxsim_last_error(sim));
    exit(EXIT_FAILURE);
}

static void save(const char *folder, const char *name, const void *data, size_t size)
{
    char path[4096];

    snprintf(path, sizeof(path), "%s/%s", folder, name);
    FILE *file = fopen(path, "wb");
    if (file && fwrite(data, 1, size, file) == size && fclose(file) == 0)
        return;
    perror(path);
    exit(EXIT_FAILURE);
}

static void save_collateral(struct tdxsim *sim, const char *folder)
{
    const struct {
        const char *name;
        enum tdxsim_collateral_item item;
        struct tdxsim_collateral_config config;
    } files[] = {
        {"root.der", TDXSIM_COLLATERAL_ROOT, TDXSIM_COLLATERAL_CONFIG()},
        {"collateral.json", TDXSIM_COLLATERAL_BUNDLE, TDXSIM_COLLATERAL_CONFIG()},
        /* For testing what a verifier's caller does with bad news. */
        {"outdated.json", TDXSIM_COLLATERAL_BUNDLE,
         TDXSIM_COLLATERAL_CONFIG(.tcb_status = "OutOfDate")},
        {"revoked.json", TDXSIM_COLLATERAL_BUNDLE, TDXSIM_COLLATERAL_CONFIG(.revoke_pck = true)},
    };

    for (size_t i = 0; i < sizeof(files) / sizeof(files[0]); i++) {
        char data[TDXSIM_COLLATERAL_MAX_SIZE];
        size_t size;

        check(sim,
              tdxsim_collateral(sim, &files[i].config, files[i].item, data, sizeof(data), &size));
        save(folder, files[i].name, data, size);
    }
}

int main(int argc, char **argv)
{
    struct exchange exchange = {.nonce = "a nonce from the verifier"};
    struct tdxsim_quote_body body;
    uint8_t mrtd[TDXSIM_MEASUREMENT_SIZE];
    struct tdxsim *sim;
    struct tdxsim_vmm *vmm;
    struct tdxsim_td *td;

    check(NULL, tdxsim_create(&TDXSIM_CONFIG(.seed = 1), &sim, NULL));
    check(sim, tdxsim_vmm_create(sim, &vmm));
    /* Verifiers refuse a TD that can be debugged, or whose host can cause it a #VE at will. */
    check(sim,
          tdxsim_td_create(vmm, &TDXSIM_TD_CONFIG(.attributes = TDXSIM_ATTR_SEPT_VE_DISABLE), &td));
    check(sim, tdxsim_td_add(td, SCRATCH_GPA, NULL, TDXSIM_PAGE_SIZE, true));
    check(sim, tdxsim_td_finalize(td));
    check(sim, tdxsim_td_mrtd(td, mrtd));
    check(sim, tdxsim_guest_attach(sim, tdxsim_td_tdvpr(td, 0),
                                   &TDXSIM_PROGRAM(.main = guest_main, .arg = &exchange)));
    check(sim, tdxsim_td_run(td, 0, 0, NULL, NULL));

    memcpy(&body, exchange.quote + TDXSIM_QUOTE_BODY_OFFSET, sizeof(body));
    bool right = exchange.status == TDXSIM_QUOTE_SUCCESS &&
                 memcmp(body.mrtd, mrtd, sizeof(mrtd)) == 0 &&
                 memcmp(body.reportdata, exchange.nonce, sizeof(exchange.nonce)) == 0;
    printf("The guest got a quote of %zu bytes, which %s its MRTD and the nonce.\n",
           exchange.quote_size, right ? "has" : "lacks");
    if (argc > 1) {
        save(argv[1], "quote.bin", exchange.quote, exchange.quote_size);
        save(argv[1], "mrtd.bin", mrtd, sizeof(mrtd));
        save_collateral(sim, argv[1]);
    }

    check(sim, tdxsim_td_destroy(td));
    tdxsim_vmm_destroy(vmm);
    tdxsim_destroy(sim);
    return right ? EXIT_SUCCESS : EXIT_FAILURE;
}
