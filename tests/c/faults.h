/* Makes system calls fail. The functions of faults.c stand in for the C library's, in libtaps too. */
#ifndef FAULTS_H
#define FAULTS_H

/* From now on one call in `rarity` fails or writes short; 0 ends that. */
void inject_faults(unsigned seed, unsigned rarity);
extern unsigned long faults_injected;

#endif
