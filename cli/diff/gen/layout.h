/*
 * Where the generator keeps things.
 *
 * The two cores lay their control structures out differently, so a host that stores into one would
 * see differences that mean nothing. Hence every buffer lies in a reserved area, and the pages that
 * the module gets lie where no single flipped bit of a buffer's address leads.
 */
#ifndef CLI_DIFF_GEN_LAYOUT_H
#define CLI_DIFF_GEN_LAYOUT_H

#define PAGE UINT64_C(0x1000)
#define MIB  UINT64_C(0x100000)
#define GIB  UINT64_C(0x40000000)

#define LEVEL_SIZE(level) (PAGE << 9 * (level))
#define ADDRESS_BITS      UINT64_C(0x000ffffffffff000)
#define NO_PAGE           UINT64_MAX

#define KEYID_SHIFT         46
#define FIRST_PRIVATE_KEYID 32U
#define PRIVATE_KEYIDS      32U

/* ---- The first TDMR, at 0 ---- */

#define BUFFER(n)        (16 * MIB + (n)*PAGE)
#define AT_INPUT         BUFFER(0) /* TD_PARAMS, a source page or a hash. */
#define AT_OUTPUT        BUFFER(1)
#define AT_SPARE         BUFFER(2)
#define AT_TDMR_LIST     BUFFER(4)
#define AT_TDMRS         BUFFER(5)
#define AT_FILTERS       BUFFER(6)
#define AT_POSTED        BUFFER(7) /* A posted-interrupt descriptor. */
#define AT_SHARED_EPT    BUFFER(8) /* One table for each level, from the fifth down. */
#define AT_SHARED_DATA   BUFFER(13)
#define AT_MBMD          BUFFER(16)
#define AT_GPA_LIST      BUFFER(17)
#define AT_BUFFER_LIST   BUFFER(18)
#define AT_NEW_PAGE_LIST BUFFER(19)
#define AT_L2_ATTRIBUTES BUFFER(20)
#define AT_MACS          BUFFER(21) /* Two pages. */
#define AT_BUNDLE_PAGES  BUFFER(32)
#define MAX_BUNDLE_PAGES 24U
#define AT_PACKAGE       (96 * MIB)
#define AT_FATAL_INFO    UINT64_C(0xb3c5000) /* The image cannot use its page for anything else. */
#define AT_PAMT          (208 * MIB)
#define RESERVED_END     (256 * MIB)
#define SMALL_PAGES      (352 * MIB)
#define LARGE_PAGES      (608 * MIB)
#define LARGE_PAGES_END  (992 * MIB)
#define AT_SEAM_RANGE    UINT64_C(0x17c000000)

/* The second TDMR, which some platforms have, is one huge page. */
#define HUGE_PAGE (4 * GIB)

/* ---- A guest's memory ---- */

#define GPA_WORK       (8 * MIB) /* Pages that are mapped from the start. */
#define GPA_DATA       GPA_WORK
#define GPA_OUTPUT     (GPA_WORK + PAGE)
#define GPA_L2_STATE   (GPA_WORK + 2 * PAGE)
#define GPA_L2_APIC    (GPA_WORK + 3 * PAGE)
#define GPA_WORK_PAGES 4U
#define GPA_HUGE       GIB

#endif
