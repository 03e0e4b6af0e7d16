// Each entry loads when it is first read, so that a test chooses which copy gets there first.
module.exports = {
  get core() {
    return require('connects-to');
  },
  get http() {
    return require('connects-to/http');
  },
  get pg() {
    return require('connects-to/pg');
  },
  get prisma() {
    return require('connects-to/prisma');
  },
  get testing() {
    return require('connects-to/testing');
  },
  get typeorm() {
    return require('connects-to/typeorm');
  },
  get driver() {
    return require('pg');
  },
  get orm() {
    return require('typeorm');
  },
  /** An app's classes, for the minifier to rename. */
  declare(options) {
    class ShopRecord {}
    return require('connects-to').ConnectsTo(options)(ShopRecord);
  },
};
