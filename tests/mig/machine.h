/* A platform that is brought up, and TDs that are built and run, by raw calls alone. */
#ifndef MIG_MACHINE_H
#define MIG_MACHINE_H

#include <tdxsim/abi/l2.h>
#include <tdxsim/abi/migration.h>

#include "support/support.h"

#define PAGE      ((uint64_t)TDXSIM_PAGE_SIZE)
#define MAX_VCPUS 2U

/* A TD's pages are numbered. Its Secure EPT has tables for the first TABLE_PAGES. */
#define GPA(page)   (UINT64_C(0x400000) + (uint64_t)(page)*PAGE)
#define TABLE_PAGES 512U

enum host_option {
    DYNAMIC_PAMT = 1 << 0,
    PAGE_RELEASE = 1 << 1, /* The extension, for every TD. It needs the built-in core. */
};

struct host {
    struct tdxsim *sim;
    bool dynamic_pamt;
    bool page_release;
    uint64_t next_page;
    uint64_t next_pamt_page;
    unsigned next_keyid;
};

struct raw_td {
    struct host *host;
    uint64_t tdr;
    uint64_t tdvpr[MAX_VCPUS];
    unsigned vcpus;
    unsigned l2_vms;
};

/* A SEAMCALL on LP 0 that must succeed; gives its registers. */
#define MUST(host, ...) host_must(host, REGS(__VA_ARGS__), __FILE__, __LINE__)
struct tdxsim_regs host_must(const struct host *host, struct tdxsim_regs *regs, const char *file,
                             int line);

void host_boot(struct host *host, uint64_t seed, unsigned options);

/* A free page that can be given to a TD, or used as a shared one. */
uint64_t host_page(struct host *host);

/* With dynamic PAMT: 2 MiB that have no PAMT pages, and the call that gives them some. */
uint64_t host_bare_range(struct host *host);
void host_add_pamt(struct host *host, uint64_t range);

/* ---- Building. Each step is a precondition of the next. ---- */

struct raw_td raw_td_create(struct host *host, unsigned l2_vms);

/* TDH.MNG.INIT, VCPUs, tables, and `pages` pages, each filled with its number plus one. */
void raw_td_build(struct raw_td *td, uint64_t attributes, unsigned vcpus, unsigned pages);
void raw_td_finalize(const struct raw_td *td);

void raw_td_add_pending(const struct raw_td *td, unsigned page);

/* For the destination of a migration. */
void raw_td_add_tables(const struct raw_td *td, bool for_l2_too);
uint64_t raw_td_add_vcpu(struct raw_td *td);

/* ---- Looking ---- */

uint64_t raw_td_field(const struct raw_td *td, uint64_t field);
uint64_t raw_td_sept_state(const struct raw_td *td, unsigned page);

/* Whether TDH.VP.ENTER gets into the guest. */
bool raw_td_runs(const struct raw_td *td);

/* ---- The guest, on VCPU 0 and LP 0. Each call enters it and leaves it again. ---- */

void guest_enter(const struct raw_td *td, unsigned vcpu, unsigned lp, struct tdxsim_regs *regs);
void guest_leave(const struct raw_td *td, unsigned lp, struct tdxsim_regs regs);

/* A TDCALL that completes, or that exits to the host and gives the host's registers. */
struct tdxsim_regs guest_call(const struct raw_td *td, struct tdxsim_regs *regs);
struct tdxsim_regs guest_call_exits(const struct raw_td *td, struct tdxsim_regs *regs);

uint64_t guest_accept(const struct raw_td *td, unsigned page);

/* These return false for an EPT violation. */
bool guest_fill(const struct raw_td *td, unsigned page, uint8_t byte);
bool guest_read(const struct raw_td *td, unsigned page, void *data);

/* The byte that a page is filled with, or -1 if it cannot be read or is not uniform. */
int guest_byte(const struct raw_td *td, unsigned page);

#endif
