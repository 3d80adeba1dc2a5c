/* Raw calls on the module as a whole, and a stepped guest on LP 0, in few words. */
#ifndef SYS_PLATFORM_H
#define SYS_PLATFORM_H

#include <string.h>

#include <tdxsim/abi/report.h>
#include <tdxsim/fault.h>
#include <tdxsim/update.h>

#include "support/support.h"

#define HOST_LP 2U
#define LAST_LP 3U

#define SIZE_4K UINT64_C(0x1000)
#define SIZE_2M UINT64_C(0x200000)
#define SIZE_1G UINT64_C(0x40000000)

#define VERSION(n) ((uint64_t)(n) << 16)

/* Pages of a TD from world_create(), for what goes in to a TDCALL and what comes out. */
#define IN_GPA  WORLD_GPA
#define OUT_GPA (WORLD_GPA + SIZE_4K)

/* RAM outside the CMRs, which the helpers never use. */
#define SPARE_RAM UINT64_C(0x78000000)

#define HOST(w, leaf, ...)  SEAMCALL((w)->sim, HOST_LP, .rax = TDXSIM_TDH_##leaf, __VA_ARGS__)
#define GUEST(w, leaf, ...) TDCALL((w)->sim, 0, .rax = TDXSIM_TDG_##leaf, __VA_ARGS__)

#define assert_gives(w, call, status) assert_status((w)->sim, (call).rax, status)
#define assert_works(w, call)         assert_gives(w, call, TDXSIM_TDX_SUCCESS)

/* A test whose `*state` points to a zeroed struct world, which is destroyed afterwards. */
#define TEST(name) cmocka_unit_test_setup_teardown(name, new_world, free_world)

int new_world(void **state);
int free_world(void **state);

/* A platform on which nothing has been called yet. */
void power_on(struct world *w, const struct tdxsim_config *config);

/* Gives a platform that is on a host and a TD, as world_create() does. */
void add_td(struct world *w, const struct tdxsim_td_config *config);

bool runs_an_image(struct world *w);
uint64_t global_field(struct world *w, uint64_t field);

/* By the guest on LP 0. */
void guest_store(struct world *w, uint64_t gpa, const void *data, size_t size);
void guest_load(struct world *w, uint64_t gpa, void *data, size_t size);
struct tdxsim_tdreport guest_report(struct world *w);

/* tdxsim_vmm_update() to a package of this configuration. */
enum tdxsim_result update_to(struct world *w, const struct tdxsim_package_config *package,
                             const struct tdxsim_update_config *config);

/* Lays a package out in SPARE_RAM, with SEAMLDR_PARAMS first. */
#define STAGED_SIGSTRUCT (SPARE_RAM + SIZE_4K)
#define STAGED_PAGES     (SPARE_RAM + 2 * SIZE_4K)
void stage_package(struct world *w, const struct tdxsim_package_config *config, uint32_t scenario);

/* SEAMLDR.INSTALL of the staged package on each LP. Returns the last call's registers. */
struct tdxsim_regs install(struct world *w);

/* TDH.SYS.INIT, and TDH.SYS.LP.INIT on each LP. */
void init_processors(struct world *w);

#endif
