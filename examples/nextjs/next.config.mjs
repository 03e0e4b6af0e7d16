export default {
  output: 'standalone',
  // Next.js copies only the files that it sees imported, and this one is read at run time.
  outputFileTracingIncludes: { '/**': ['./config/database.yml'] },
  // Only so that this repository's lint, which has no Next.js, finds a tsconfig.json of its own.
  typescript: { tsconfigPath: 'tsconfig.next.json' },
};
