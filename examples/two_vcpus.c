/*
 * A guest with two VCPUs. The first prints through a serial port, converts a page to shared memory
 * and puts a request in it. The host answers in the page and posts an interrupt to the second
 * VCPU, which wakes from HLT and prints the answer.
 */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include <tdxsim/run.h>

#define SERIAL_PORT   0x3f8
#define DOORBELL_PORT 0x500
#define MAILBOX       UINT64_C(0x100000)
#define MAIL_VECTOR   0x41

/* ---- The guest ---- */

static void print(struct tdxsim_guest *guest, const char *text)
{
    /* Each OUT raises #VE, and the handler turns it into a hypercall. */
    for (; *text; text++)
        tdxsim_guest_out(guest, SERIAL_PORT, 1, (uint8_t)*text);
}

static void ask(struct tdxsim_guest *guest, void *arg)
{
    uint64_t mailbox = MAILBOX | tdxsim_ghci_shared_bit(guest);

    (void)arg;
    print(guest, "VCPU 0 asks\n");
    if (tdxsim_ghci_map_gpa(guest, mailbox, TDXSIM_PAGE_SIZE) != TDXSIM_GHCI_SUCCESS)
        tdxsim_ghci_fatal_error(guest, 1, "the host refused MapGPA");
    tdxsim_guest_write(guest, mailbox, "ping", sizeof("ping"));
    tdxsim_guest_out(guest, DOORBELL_PORT, 1, 1);
}

static void on_interrupt(struct tdxsim_guest *guest, struct tdxsim_frame *frame, void *arg)
{
    bool *has_mail = arg;

    *has_mail |= frame->vector == MAIL_VECTOR;
    tdxsim_guest_wrmsr(guest, TDXSIM_MSR_EOI, 0);
}

static void await_answer(struct tdxsim_guest *guest, void *arg)
{
    const bool *has_mail = arg;
    char answer[8] = "";

    print(guest, "VCPU 1 waits\n");
    while (!*has_mail) {
        tdxsim_guest_sti(guest);
        tdxsim_guest_hlt(guest);
        tdxsim_guest_cli(guest);
    }
    tdxsim_guest_read(guest, MAILBOX | tdxsim_ghci_shared_bit(guest), answer, sizeof(answer) - 1);
    print(guest, "VCPU 1 reads ");
    print(guest, answer);
    print(guest, "\n");
}

/* ---- The host ---- */

struct host {
    struct tdxsim *sim;
    struct tdxsim_td *td;
    char console[128];
    size_t length;
};

static void check(const struct host *host, enum tdxsim_result result)
{
    if (result == TDXSIM_OK)
        return;
    fprintf(stderr, "%s: %s\n", tdxsim_result_name(result), tdxsim_last_error(host->sim));
    exit(EXIT_FAILURE);
}

static void answer(struct host *host)
{
    uint64_t mailbox = MAILBOX | tdxsim_td_shared_bit(host->td);
    char request[5];

    check(host, tdxsim_td_read_shared(host->td, mailbox, request, sizeof(request)));
    if (memcmp(request, "ping", sizeof(request)) == 0)
        check(host, tdxsim_td_write_shared(host->td, mailbox, "pong", sizeof("pong")));
    check(host, tdxsim_td_interrupt(host->td, 1, MAIL_VECTOR));
}

static enum tdxsim_action on_port(void *arg, struct tdxsim_access *access)
{
    struct host *host = arg;

    if (access->write && access->address == DOORBELL_PORT)
        answer(host);
    else if (access->write && access->address == SERIAL_PORT &&
             host->length + 1 < sizeof(host->console))
        host->console[host->length++] = (char)access->value;
    else
        return TDXSIM_REFUSE;
    return TDXSIM_CONTINUE;
}

/* Each VCPU has the LP of its own number. */
static enum tdxsim_stop_reason run(struct host *host, unsigned vcpu)
{
    struct tdxsim_stop stop = TDXSIM_STOP_INIT;

    check(host, tdxsim_td_run(host->td, vcpu, vcpu, &TDXSIM_RUN_OPS(.arg = host, .port = on_port),
                              &stop));
    return stop.reason;
}

int main(void)
{
    struct host host = {0};
    struct tdxsim_vmm *vmm;
    struct tdxsim_error error;
    bool has_mail = false;

    if (tdxsim_create(NULL, &host.sim, &error) != TDXSIM_OK) {
        fprintf(stderr, "%s\n", error.message);
        return EXIT_FAILURE;
    }
    check(&host, tdxsim_vmm_create(host.sim, &vmm));
    check(&host, tdxsim_td_create(vmm, &TDXSIM_TD_CONFIG(.vcpus = 2), &host.td));
    check(&host, tdxsim_td_add(host.td, MAILBOX, NULL, TDXSIM_PAGE_SIZE, true));
    check(&host, tdxsim_td_finalize(host.td));
    check(&host, tdxsim_guest_attach(host.sim, tdxsim_td_tdvpr(host.td, 0),
                                     &TDXSIM_PROGRAM(.main = ask, .on_ve = tdxsim_ghci_on_ve)));
    check(&host,
          tdxsim_guest_attach(host.sim, tdxsim_td_tdvpr(host.td, 1),
                              &TDXSIM_PROGRAM(.main = await_answer, .on_ve = tdxsim_ghci_on_ve,
                                              .on_interrupt = on_interrupt, .arg = &has_mail)));

    bool as_expected = run(&host, 1) == TDXSIM_STOP_HALTED &&
                       run(&host, 0) == TDXSIM_STOP_FINISHED &&
                       run(&host, 1) == TDXSIM_STOP_FINISHED &&
                       strcmp(host.console, "VCPU 1 waits\nVCPU 0 asks\nVCPU 1 reads pong\n") == 0;

    fputs(host.console, stdout);
    check(&host, tdxsim_td_destroy(host.td));
    tdxsim_vmm_destroy(vmm);
    tdxsim_destroy(host.sim);
    return as_expected ? EXIT_SUCCESS : EXIT_FAILURE;
}
